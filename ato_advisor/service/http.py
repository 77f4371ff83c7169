"""Health, metrics and the live view over HTTP. Everything here only reads."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from importlib.resources import files
from pathlib import Path

import structlog
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ato_advisor.errors import refuse
from ato_advisor.service.metrics import Metrics
from ato_advisor.service.presence import Presence
from ato_advisor.service.settings import Address
from ato_advisor.service.view.frames import Frames

_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'self'"
_VIEW = Path(__file__).parent / "view"
_VIEW_FILES = ("view.css", "view.js", "strip.js", "charts.js", "labels.js", "marks.js", "panels.js")

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
log = structlog.get_logger()


def _file(path: Path) -> Handler:
    async def send(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(path)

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


@contextlib.asynccontextmanager
async def serve_http(
    address: Address, presence: Presence, healthy: Callable[[], bool], metrics: Metrics, frames: Frames
) -> AsyncIterator[None]:
    runner = web.AppRunner(_application(presence, healthy, metrics, frames), access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, address.host, address.port).start()
        except OSError as error:
            raise refuse("--http", str(address), f"cannot listen there: {error.strerror}") from None
        log.info("listening", url=f"http://{Address(address.host, runner.addresses[0][1])}/")
        yield
    finally:
        await runner.cleanup()
