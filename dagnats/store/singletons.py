"""Singleton locks, for operators. The limiter takes and frees them."""

from msgspec import Struct

from dagnats.errors import NotFound
from dagnats.jetstream.kv import Entry
from dagnats.protocol import gates, names, wire
from dagnats.protocol.times import format_time
from dagnats.store.quorum import confirm_refusal
from dagnats.store.store import Store


class SingletonLock(Struct, frozen=True):
    key: str  # the workflow's name, followed by a hash of the key's value if it has one
    workflow: str
    run_id: str
    acquired_at: str


def _holder_in(entry: Entry) -> gates.LockHolder | None:
    try:
        holder = wire.decode(gates.LOCK_HOLDER, entry.value)
    except ValueError:
        return None
    return None if holder.released else holder


async def list_locks(store: Store, workflow: str = "") -> list[SingletonLock]:
    """The oldest first."""
    return [
        SingletonLock(entry.key, holder.workflow, holder.run_id, format_time(entry.time_ns))
        async for entry in store.bucket(gates.LOCKS).scan()
        if (holder := _holder_in(entry)) and workflow in ("", holder.workflow)
    ]


async def release_lock(store: Store, key: str) -> str:
    """Let the next run take a lock, and return the id of the run that had it, which carries on.

    Raises NotFound, or Conflict if the lock changes hands meanwhile.
    """
    bucket = store.bucket(gates.LOCKS)

    async def read() -> tuple[Entry, gates.LockHolder]:
        entry = await bucket.get(key) if names.is_step_id(key) else None
        if entry is None or (holder := _holder_in(entry)) is None:
            raise NotFound(f"no singleton lock {key[:200]!r} is held")
        return entry, holder

    entry, holder = await confirm_refusal(store, bucket.stream, read)
    holder.released = True
    await bucket.put(key, wire.encode(holder), expect=entry.revision)
    return holder.run_id
