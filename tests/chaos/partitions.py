"""Cuts, black-holes and flaps the network's links."""

import asyncio
import contextlib
import random
import time
from collections.abc import Callable, Iterator, Sequence

from bench.cluster import SERVERS
from dagnats.protocol.times import SECOND
from tests.chaos.availability import MOVE_WITHIN, PROBE_WITHIN
from tests.chaos.history import Outage, Partition
from tests.chaos.load import Load
from tests.chaos.network import Link
from tests.chaos.rig import NODES, WORKERS, Rig

CUT, BLACK_HOLE, FLAP = "cut", "black-hole", "flap"
# A server that is cut off from its peers in either way, and one that no process can reach.
LASTING = ((CUT, "routes"), (BLACK_HOLE, "routes"), (BLACK_HOLE, "client links"))
_FLAP_DOWN, _FLAP_UP = (0.2, 2.5), (0.2, 1.5)


async def break_links(links: Sequence[Link], how: str, seconds: float, dice: random.Random) -> None:
    if how != FLAP:
        with _broken(links, how):
            await asyncio.sleep(seconds)
        return
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while True:
                await break_links(links, dice.choice((CUT, BLACK_HOLE)), dice.uniform(*_FLAP_DOWN), dice)
                await asyncio.sleep(dice.uniform(*_FLAP_UP))


def workers_behind(process: str) -> tuple[str, ...]:
    """Those whose results or acks a fault on the links of `process` may cost."""
    return WORKERS if process in NODES else (process,) if process in WORKERS else ()


async def lasting_partition(
    rig: Rig, load: Load, kind: int, say: Callable[[str], None]
) -> tuple[Partition, list[Outage]]:
    """Of the server with the most connections. No other fault goes with it, so none excuses a stall."""
    how, what = LASTING[kind % len(LASTING)]
    in_use = [session.server for session in rig.network.sessions if session.closed_ns is None]
    server = max(SERVERS, key=in_use.count)
    to_server = [link for link in rig.network.client_links if link.server == server]
    description = f"{how} the {what} of {server}"
    say(f"{description}, which has {in_use.count(server)} connections, for {MOVE_WITHIN + PROBE_WITHIN} s")
    with _broken(rig.network.routes_of(server) if what == "routes" else to_server, how):
        began = time.time_ns()
        await asyncio.sleep(MOVE_WITHIN)
        probes = load.probe()
        await asyncio.sleep(PROBE_WITHIN)
        ended = time.time_ns()
    # Once all have moved it excuses nothing, until its end brings elections and what a black hole held.
    outages = [
        Outage(description, WORKERS, began, began + MOVE_WITHIN * SECOND),
        Outage(f"the end of: {description}", WORKERS, ended, ended, ended if how == BLACK_HOLE else None),
    ]
    return Partition(description, server, began, ended, probes), outages


@contextlib.contextmanager
def _broken(links: Sequence[Link], how: str) -> Iterator[None]:
    with contextlib.ExitStack() as faults:
        for link in links:
            faults.enter_context(link.cut() if how == CUT else link.black_hole())
        yield
