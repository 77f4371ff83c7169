"""A link to a broker that a test can silence, cut at one end, or take down."""

import contextlib
import select
import socket
import threading

from ato_advisor.service.settings import Address


class Relay:
    def __init__(self, target):
        self._target, self._listener = target, socket.create_server(("127.0.0.1", 0))
        self.address = Address(*self._listener.getsockname())
        self._live, self._dead = {}, []  # the first maps each end to the other
        self.down = False  # new connections are then closed at once
        self._lock, self._done = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._pump)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        for end in (self._listener, *self._live, *self._dead):
            end.close()

    def silence(self):
        """Neither end of the open connections hears anything more."""
        with self._lock:
            self._dead += self._live
            self._live = {}

    def cut_near_end(self):
        """The client sees its connection close; the broker does not."""
        near = [end for end in list(self._live) if end.getsockname() == self._listener.getsockname()]
        self.silence()
        for end in near:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _pump(self):
        while not self._done.is_set():
            for ready in select.select([self._listener, *self._live], [], [], 0.05)[0]:
                with self._lock:
                    self._accept() if ready is self._listener else self._pass_on(ready)

    def _accept(self):
        near = self._listener.accept()[0]
        try:
            if self.down:
                raise ConnectionRefusedError
            far = socket.create_connection((self._target.host, self._target.port))
        except OSError:
            near.close()
            return
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._live |= {near: far, far: near}

    def _pass_on(self, end):
        if end not in self._live:
            return
        with contextlib.suppress(OSError):
            if data := end.recv(65536):
                self._live[end].sendall(data)
                return
        other = self._live.pop(end)
        del self._live[other]
        end.close()
        other.close()
