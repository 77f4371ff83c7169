"""Child processes that end with their parent."""

import contextlib
import ctypes
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

LOOPBACK = "127.0.0.1"
_PR_SET_PDEATHSIG = 1


def free_port() -> int:
    """Returns a port for a server to bind within a minute. It is left in TIME_WAIT, so that nobody else is given it."""
    with (
        socket.create_server((LOOPBACK, 0)) as probe,
        socket.create_connection(address := probe.getsockname()),
        probe.accept()[0],  # the end that closes first is the one that waits
    ):
        return int(address[1])


@contextlib.contextmanager
def child(command: Sequence[object], log: Path) -> Iterator["subprocess.Popen[bytes]"]:
    """Runs a child process in its own session.

    Ctrl-C then reaches only the parent, which stops its children in order.
    """
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with log.open("ab") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
            preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,  # even after kill -9
        )
    try:
        yield process
    finally:
        try:
            process.terminate()
            process.wait(5)
        except subprocess.TimeoutExpired:
            pass
        finally:
            process.kill()
            process.wait()


def last_words(log: Path) -> str:
    return " ".join(log.read_text(encoding="utf-8", errors="replace").strip().splitlines()[-3:])[-800:]
