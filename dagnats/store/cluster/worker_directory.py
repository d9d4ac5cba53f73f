"""The directory of workers, whose entries expire unless they are refreshed. Workers need it for nothing."""

import contextlib
import time

from dagnats.errors import Unavailable
from dagnats.jetstream.batches import read_ack
from dagnats.protocol import wire
from dagnats.protocol.times import format_time
from dagnats.store import optional_buckets
from dagnats.store.store import Store

REFRESH_INTERVAL = 25.0
_BUCKET = "workers"


async def register(store: Store, worker: wire.WorkerRegistration) -> int:
    """Add or refresh an entry, and return its revision: 0 if the bucket is missing or does not take it."""
    worker.last_seen = format_time(time.time_ns())
    subject = store.bucket(_BUCKET).prefix + worker.worker_id
    try:  # one try, where a put would go on for seconds
        return read_ack(await store.connection.request(subject, wire.encode(worker))).seq
    except Unavailable:
        return 0


async def deregister(store: Store, worker_id: str, *, revision: int | None = None) -> None:
    """With `revision`, raises Conflict if the worker has registered again since."""
    with contextlib.suppress(Unavailable):  # the entry expires by itself
        store.connection.require_connected()
        if not await optional_buckets.is_missing(bucket := store.bucket(_BUCKET)):
            await bucket.delete(worker_id, expect=revision)
