"""Health, metrics and the live view over HTTP. Everything here only reads."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from importlib.resources import files
from pathlib import Path

import structlog
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ato_advisor.runtime.errors import refuse
from ato_advisor.service.broker.presence import Presence
from ato_advisor.service.monitoring.metrics import Metrics
from ato_advisor.service.monitoring.view.frames import Frames
from ato_advisor.service.settings import Address

MOST_CONNECTIONS, IDLE_S = 100, 15.0
_ACCEPTED_AT_ONCE = 32
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'self'"
_VIEW = Path(__file__).parent / "view"
_VIEW_FILES = ["view.css", *(path.name for path in _VIEW.glob("*.js"))]
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_CHUNK_BYTES = 1 << 18

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
log = structlog.get_logger()


def _file(path: Path) -> Handler:
    """Not by sendfile, which goes on writing to the descriptor of an aborted connection once another has taken it."""
    stat = path.stat()
    tag = f'"{stat.st_mtime_ns:x}-{stat.st_size:x}"'

    async def send(request: web.Request) -> web.StreamResponse:
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=304, headers={"ETag": tag})
        response = web.StreamResponse(headers={"Content-Type": _TYPES[path.suffix], "ETag": tag})
        response.content_length = stat.st_size
        with contextlib.suppress(ConnectionError), path.open("rb") as file:
            await response.prepare(request)
            while request.method != "HEAD" and (chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES)):
                await response.write(chunk)
        return response

    return send


def _application(presence: Presence, healthy: Callable[[], bool], metrics: Metrics, frames: Frames) -> web.Application:
    def health() -> dict[str, object]:
        return presence.status().model_dump() | {"role": presence.role}

    async def healthz(_: web.Request) -> web.StreamResponse:
        return web.json_response(health(), status=200 if healthy() else 503)

    async def readyz(_: web.Request) -> web.StreamResponse:
        return web.json_response(health(), status=200 if healthy() and presence.ready else 503)

    async def exposition(_: web.Request) -> web.StreamResponse:
        return web.Response(body=generate_latest(metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def line(_: web.Request) -> web.StreamResponse:
        return web.json_response(text=frames.line_json)

    async def state(request: web.Request) -> web.StreamResponse:
        try:
            since_s = float(request.query.get("since", 0))
        except ValueError:
            raise web.HTTPBadRequest(text="since is not a number") from None
        return web.json_response(text=frames.state_json(health(), since_s, request.query.get("train", "")[:128]))

    async def harden(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(
            {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
        )

    routes: dict[str, Handler] = {
        "/healthz": healthz,
        "/readyz": readyz,
        "/metrics": exposition,
        "/view/line": line,
        "/view/state": state,
        "/": _file(_VIEW / "index.html"),
        "/view/plotly.js": _file(Path(str(files("plotly").joinpath("package_data/plotly.min.js")))),
        **{f"/view/{name}": _file(_VIEW / name) for name in _VIEW_FILES},
    }
    application = web.Application(client_max_size=1024)
    application.add_routes([web.get(path, handler) for path, handler in routes.items()])
    application.on_response_prepare.append(harden)
    return application


class _Doorman:
    """Keeps connections few, so that they cannot use up the descriptors that the broker and the orders need.

    The one that has gone longest without an answer makes way, so a health check always gets in.
    """

    def __init__(self) -> None:
        self._answered_s: dict[web.RequestHandler, float] = {}  # the longest ago first

    def admit(self, handler: web.RequestHandler) -> web.RequestHandler:
        self._answered_s[handler] = time.monotonic()
        self.show_out()
        return handler

    async def answered(self, request: web.Request, _: web.StreamResponse) -> None:
        self._answered_s.pop(request.protocol, None)
        self._answered_s[request.protocol] = time.monotonic()

    def show_out(self) -> None:
        now_s = time.monotonic()
        # One without a transport has closed, or is about to be given one.
        self._answered_s = {each: at_s for each, at_s in self._answered_s.items() if each.transport or now_s - at_s < 1}
        connected = [(each.transport, at_s) for each, at_s in self._answered_s.items() if each.transport]
        for place, (transport, at_s) in enumerate(connected):
            if place < len(connected) - MOST_CONNECTIONS or now_s - at_s > IDLE_S:
                transport.abort()

    async def patrol(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.show_out()


@contextlib.asynccontextmanager
async def serve_http(
    address: Address, presence: Presence, healthy: Callable[[], bool], metrics: Metrics, frames: Frames
) -> AsyncIterator[None]:
    application, doorman = _application(presence, healthy, metrics, frames), _Doorman()
    application.on_response_prepare.append(doorman.answered)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        handlers = runner.server
        assert handlers is not None
        try:
            server = await asyncio.get_running_loop().create_server(
                lambda: doorman.admit(handlers()), address.host, address.port, backlog=_ACCEPTED_AT_ONCE
            )
        except OSError as error:
            raise refuse("--http", str(address), f"cannot listen there: {error.strerror}") from None
        stack.callback(server.close)
        stack.callback(asyncio.create_task(doorman.patrol()).cancel)
        log.info("listening", url=f"http://{Address(address.host, server.sockets[0].getsockname()[1])}/")
        yield
