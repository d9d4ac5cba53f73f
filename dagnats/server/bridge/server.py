"""The life of a bridge process."""

import asyncio
import logging

from aiohttp import web
from aiohttp.http import HttpProcessingError

from dagnats.errors import Unavailable
from dagnats.server.bridge import BridgeConfig, failures
from dagnats.server.bridge.access import CONFIG, Access, guard_for
from dagnats.server.bridge.routes import GROUPS, console
from dagnats.server.bridge.routing import make_handler
from dagnats.server.bridge.state import BRIDGE, Bridge
from dagnats.server.process import Process
from dagnats.server.telemetry.readings import Reporter
from dagnats.store.cluster.members import Member
from dagnats.store.cluster.status import answer_reports
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_BACKLOG = 4096
_CONNECT_INTERVAL_SECONDS = 0.5
_IDLE_SECONDS = 120
_DRAIN_SECONDS = 3


async def serve(process: Process, config: BridgeConfig) -> None:
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    store = await _open_store(process, config)
    member = await Member.join(store, role=process.role, node=process.node, slot=process.slot)
    answer_reports(store, member)
    Reporter(store, process)
    bridge = Bridge(process, store, member)
    runner = web.AppRunner(
        _make_app(bridge, config),
        access_log=None,
        handler_cancellation=True,
        keepalive_timeout=_IDLE_SECONDS,
        shutdown_timeout=_DRAIN_SECONDS,
    )
    try:
        await runner.setup()
        await web.SockSite(runner, config.listener, ssl_context=config.tls, backlog=_BACKLOG).start()
        process.report_ready()
        await process.stopping.wait()
        bridge.end_waits()
        for drain in bridge.drains:
            await drain()
    finally:
        await runner.cleanup()
        await member.leave()
        await bridge.services.close()


async def _open_store(process: Process, config: BridgeConfig) -> Store:
    name = f"dagnats-{process.slot}"
    try:
        return await Store.open(process.nats, name, connect_timeout=0)
    except Unavailable as error:
        log.warning("%s; answering 503 until that changes", error)

    # Until NATS is back, callers get an answer rather than a place in the listener's queue.
    async def refuse(_request: web.BaseRequest) -> web.Response:
        return failures.response_for(Unavailable("not connected to NATS"))

    runner = web.ServerRunner(web.Server(refuse, access_log=None), shutdown_timeout=_DRAIN_SECONDS)
    try:
        await runner.setup()
        await web.SockSite(runner, config.listener.dup(), ssl_context=config.tls, backlog=_BACKLOG).start()
        while True:
            try:
                return await Store.open(process.nats, name, connect_timeout=0)
            except Unavailable:
                await asyncio.sleep(_CONNECT_INTERVAL_SECONDS)
                if process.stopping.is_set():
                    raise
    finally:
        await runner.cleanup()


def _make_app(bridge: Bridge, config: BridgeConfig) -> web.Application:
    app = web.Application()
    app[BRIDGE], app[CONFIG] = bridge, config
    console.mount(app, guard_for(Access.API, config))
    for group in GROUPS:
        if group.lifetime:
            app.cleanup_ctx.append(group.lifetime)
        for route in group.routes:
            handler = make_handler(route, bridge, guard_for(route.access, config))
            app.router.add_route(route.method, route.path, handler)
            if route.access is Access.OPEN and route.method == "GET":  # load balancers probe with HEAD
                app.router.add_route("HEAD", route.path, handler)
    return app


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp logs a traceback for each malformed request, with a line of it that may hold a token."""
    return not (
        record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | web.RequestPayloadError)
    )
