"""The web server. A browser asks for the newest state when it is ready, so none has a queue.

`/`, `/state.json`, `/events.json` and `/metrics` are public interfaces.
All under `/page/` is the page's own.
"""

from __future__ import annotations

import asyncio
import contextlib
import ipaddress
import logging
import math
import socket
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from edgebp.errors import EdgebpError, describe_errno
from edgebp.formats.tables.times import MAX_SECONDS
from edgebp.grid.network import Grid
from edgebp.monitor.dashboard import drawing, metrics
from edgebp.monitor.dashboard.history import SPAN_S
from edgebp.monitor.dashboard.live import Dashboard
from edgebp.monitor.dashboard.web_thread import T, loop_in_a_thread, run_on
from edgebp.monitor.store import packing
from edgebp.protocol.wire.documents import Document, dump
from edgebp.transport.address import LOOPBACK, ip_version

log = logging.getLogger("edgebp")

STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@dataclass
class Page:
    """The page that is being served."""

    url: str = ""
    asked_at: float = -math.inf  # when a browser last asked for the state


@contextlib.asynccontextmanager
async def serving(board: Dashboard, host: str = LOOPBACK, port: int = 0) -> AsyncIterator[Page]:
    """Answer requests about a dashboard during the block."""
    application = _Routes(board, host, page := Page()).application()
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.2)
    async with loop_in_a_thread() as loop:
        try:
            page.url = await run_on(loop, _listen(runner, host, port))
            yield page
        finally:
            await run_on(loop, runner.cleanup())


async def _listen(runner: web.AppRunner, host: str, port: int) -> str:
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        cause = describe_errno(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise EdgebpError(f"cannot listen on {host}, port {port}: {cause}") from None
    address, port = runner.addresses[0][:2]
    url = f"http://{f'[{address}]' if ':' in address else address}:{port}/"
    if not ipaddress.ip_address(address).is_loopback:
        log.warning("anyone who can reach %s can see the grid's state", url)
    return url


class _Latest:
    """A function that runs in a thread, and only when its arguments differ from the last call's."""

    def __init__(self, work: Callable[..., Any]) -> None:
        self._work, self._lock = work, asyncio.Lock()
        self._arguments: object = None
        self._result: Any = None

    async def __call__(self, *arguments: object) -> Any:
        async with self._lock:
            if arguments != self._arguments:
                self._result = await asyncio.to_thread(self._work, *arguments)
                self._arguments = arguments
            return self._result


class _Routes:
    def __init__(self, board: Dashboard, host: str, page: Page) -> None:
        self._board, self._boards_loop, self._page = board, asyncio.get_running_loop(), page
        own = socket.gethostname().lower()
        self._names = {"localhost", host.lower(), own, f"{own}.local"}
        self._files = {p.name: p.read_bytes() for p in STATIC.iterdir() if p.suffix in _TYPES}
        self._json, self._exposition = _Latest(dump), _Latest(metrics.exposition)
        self._brief = _Latest(lambda state: dump(state | {"readings": None}))
        self._places, self._links = _Latest(drawing.places), _Latest(drawing.tree_links)

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._check_host])
        application.on_response_prepare.append(_add_headers)
        application.add_routes(
            [
                web.get("/", self._file),
                web.get("/state.json", self._state),
                web.get("/events.json", self._events),
                web.get("/page/events", self._page_events),
                web.get("/metrics", self._metrics),
                web.get("/page/state", self._page_state),
                web.get("/page/past", self._page_past),
                web.get("/page/places", self._page_places),
                web.get("/page/tree", self._page_tree),
                web.get(r"/page/detail/{key:[0-9]{1,16}(-[0-9]{1,16}-[0-9]{1,16})?}", self._detail),
                web.get("/page/static/{name}", self._file),
            ]
        )
        return application

    @web.middleware
    async def _check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse an unknown host name: a web site could point its own here, and read the state."""
        host = request.headers.get("Host", "").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if name not in self._names and not ip_version(name):
            raise web.HTTPForbidden(
                text="Use this computer's address, or the name that was given to --host.\n"
            )
        return await handler(request)

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")

    async def _read(self, part: Callable[[], T]) -> T:
        """Call `part` on the dashboard's loop, and hang if that does: old data would look live."""

        async def read() -> T:
            return part()

        return await run_on(self._boards_loop, read())

    async def _present(self) -> Document:
        return await self._read(lambda: self._board.state)

    async def _state(self, request: web.Request) -> web.Response:
        return _json(await self._json(await self._present()))

    async def _events(self, request: web.Request) -> web.Response:
        return _json(await self._read(lambda: dump(self._board.log.to_json())))

    async def _metrics(self, request: web.Request) -> web.Response:
        body = await self._exposition(await self._present())
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _page_state(self, request: web.Request) -> web.Response:
        self._page.asked_at = time.monotonic()
        return _json(await self._brief(await self._present()))

    async def _page_events(self, request: web.Request) -> web.Response:
        recent = await self._read(lambda: list(self._board.log.events))
        limits = (_number(request, name, math.inf) for name in ("before", "until"))
        but = request.query.get("but", "")
        return _json(dump(await _stored(self._board.past.events, recent, *limits, but)))

    # The rest give no live value, so they do not wait for the dashboard's loop.

    async def _page_past(self, request: web.Request) -> web.Response:
        step = int(_number(request, "step", 0))
        state = await _stored(self._board.past.state, _number(request, "at"), step)
        return _json(await asyncio.to_thread(dump, state | dict.fromkeys(packing.TABLES[2:])))

    async def _drawn(self, request: web.Request) -> tuple[Document, Grid | None]:
        """Return the state to draw and its grid: the present ones, or those `at` a past time."""
        if "at" not in request.query:
            return self._board.state, self._board.fleet.known.grid
        past = self._board.past
        state = await _stored(past.state, _number(request, "at"))
        return state, await asyncio.to_thread(past.grid, state["moment"]["layout"])

    async def _page_places(self, request: web.Request) -> web.Response:
        state, grid = await self._drawn(request)
        buses = [entry["bus"] for entry in state["buses"]]
        return _json(dump(await self._places(buses, _pairs(state), grid)))

    async def _page_tree(self, request: web.Request) -> web.Response:
        state, _ = await self._drawn(request)
        areas = {agent["name"]: agent["buses"] for agent in state["agents"]}
        return _json(dump(await self._links(areas, _pairs(state))))

    async def _detail(self, request: web.Request) -> web.Response:
        key = tuple(map(int, request.match_info["key"].split("-")))
        span_s = max(_number(request, "span", SPAN_S), 1.0)
        at = _number(request, "at") if "at" in request.query else None
        return _json(dump(await _stored(self._board.detail, key, span_s, at)))


def _number(request: web.Request, name: str, default: float | None = None) -> float:
    if name not in request.query and default is not None:
        return default
    with contextlib.suppress(KeyError, ValueError):
        if abs(number := float(request.query[name])) < MAX_SECONDS:
            return number
    raise web.HTTPBadRequest(text=f"{name} must be a number.\n")


async def _stored(read: Callable[..., Document | None], *arguments: object) -> Document:
    """Read something from the store, in a thread."""
    try:
        found = await asyncio.to_thread(read, *arguments)
    except EdgebpError as error:
        raise web.HTTPServiceUnavailable(text=f"{error}\n") from None
    if found is None:
        raise web.HTTPNotFound
    return found


def _pairs(state: Document) -> drawing.Pairs:
    return [(entry["bus"], entry["to_bus"]) for entry in state["branches"]]


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
