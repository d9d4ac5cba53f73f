"""The directory of workers, whose entries expire unless they are refreshed."""

import contextlib
import time

from dagnats.errors import Unavailable
from dagnats.protocol import wire
from dagnats.protocol.times import format_time
from dagnats.store.store import Store

REFRESH_INTERVAL = 25.0
_BUCKET = "workers"


async def register(store: Store, worker: wire.WorkerRegistration) -> int:
    """Add or refresh an entry, and return its revision."""
    worker.last_seen = format_time(time.time_ns())
    return await store.bucket(_BUCKET).put(worker.worker_id, wire.encode(worker))


async def deregister(store: Store, worker_id: str, *, revision: int | None = None) -> None:
    """With `revision`, raises Conflict if the worker has registered again since."""
    with contextlib.suppress(Unavailable):  # the entry expires by itself
        store.connection.require_connected()
        await store.bucket(_BUCKET).delete(worker_id, expect=revision)
