"""Moving a store to a newer format, once every live node knows it.

First NATS is told to refuse the membership of older processes, which cannot be undone. One that slipped in
just before loses its membership, and with it its leases, within seconds. Only then is the format recorded.
Every node does this, and any finishes what another began.
"""

import asyncio
import logging
import time

from dagnats.errors import Unavailable
from dagnats.protocol.versions import LATEST_FORMAT
from dagnats.store.cluster.members import MemberRecord, list_members
from dagnats.store.layout import admit_from, record_format, require_known
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CHECK_INTERVAL_SECONDS = 0.5
_IDLE_CHECK_INTERVAL_SECONDS = 5.0


def waits_for(store_format: int, members: list[MemberRecord]) -> str:
    """What keeps the store from this release's format. Empty if it has it."""
    if store_format >= LATEST_FORMAT:
        return ""
    if older := sorted({member.node for member in members if member.format < LATEST_FORMAT}):
        return f"the upgrade of these nodes: {', '.join(older)}"
    return "the upgrade_delay of a node to pass" if members else "an upgraded node to start"


async def keep_upgraded(store: Store, delay: float | None) -> None:
    """Upgrade once no older node has been seen for `delay` seconds, or with None leave that to others.

    Raises IncompatibleStore when the store has moved past this release.
    """
    common, since, reported = 0, 0.0, ""

    def start_over() -> None:
        nonlocal common
        common = 0  # older nodes may have been cut off as well

    store.connection.on_reconnect(start_over)
    while True:
        try:
            before = store.format
            recorded = await store.refresh_format()
            require_known(recorded)
            oldest = await admit_from(store.connection, recorded)
            if recorded < LATEST_FORMAT:
                members = await list_members(store, fresh=True)
                known = min([LATEST_FORMAT, *(member.format for member in members)])
                if known != common:
                    common, since = known, time.monotonic()
                if recorded < oldest <= known:
                    await record_format(store.connection, oldest)
                    continue
                if oldest < known and delay is not None and time.monotonic() - since >= delay:
                    await admit_from(store.connection, known)
                    continue
                if members and (cause := waits_for(recorded, members)) != reported:
                    reported = cause
                    log.info("the store has format %d; %d waits for %s", store.format, LATEST_FORMAT, cause)
            if reported and (store.format > before or store.format == LATEST_FORMAT):
                reported = ""
                log.info("the store now has format %d: older nodes cannot join any more", store.format)
        except Unavailable as error:
            log.debug("cannot check the store's format: %s", error)
            start_over()
        await asyncio.sleep(
            _CHECK_INTERVAL_SECONDS if store.format < LATEST_FORMAT else _IDLE_CHECK_INTERVAL_SECONDS
        )
