"""Signals: named values that anyone may hand to a run, and that its tasks wait for."""

import asyncio
import contextlib

from dagnats.errors import InvalidInput, TooLarge, Unavailable
from dagnats.jetstream.message import Message
from dagnats.protocol import names
from dagnats.store import optional_buckets
from dagnats.store.store import Store

BUCKET = "signals"
MAX_SIGNAL_BYTES = 1 << 20
_RECHECK_INTERVAL_SECONDS = 5.0


def signal_key(run_id: str, name: str) -> str:
    if not names.is_token(run_id):
        raise InvalidInput(f"invalid run id {run_id[:140]!r}")
    return f"{run_id}.{names.require_name(name, 'signal name')}"


async def send_signal(store: Store, run_id: str, name: str, data: bytes) -> None:
    """A signal replaces an earlier one of its name, and stays until the run ends."""
    key = signal_key(run_id, name)
    if len(data) > MAX_SIGNAL_BYTES:
        raise TooLarge(f"a signal of {len(data)} bytes is too large: the limit is {MAX_SIGNAL_BYTES}")
    await optional_buckets.put(store.bucket(BUCKET), key, data)


async def wait_for_signal(store: Store, run_id: str, name: str) -> bytes:
    """The signal's value, at once if it has one. It waits out any absence of NATS."""
    key, bucket = signal_key(run_id, name), store.bucket(BUCKET)
    heard: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

    def on_put(message: Message) -> None:
        if not heard.done() and not message.header("KV-Operation"):
            heard.set_result(message.data)

    # Overhearing the put costs the server no consumer. The reads find what was put while we were not there.
    subscription = store.connection.subscribe(bucket.prefix + key, on_put)
    try:
        while not heard.done():
            with contextlib.suppress(Unavailable):
                if entry := await optional_buckets.get(bucket, key):
                    return entry.value
            await asyncio.wait([heard], timeout=_RECHECK_INTERVAL_SECONDS)
        return heard.result()
    finally:
        subscription.cancel()
