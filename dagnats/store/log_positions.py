"""Where a run's log ends, and how far the engine has got with a shard's."""

from dagnats.jetstream import api
from dagnats.jetstream.message import Stored
from dagnats.protocol import events, subjects, wire
from dagnats.store.store import Store


async def ack_floor(store: Store, shard: int) -> int:
    """All that the engine does in answer to the shard's events up to this sequence is stored."""
    consumer = f"{subjects.HISTORY}.{subjects.shard_consumer(shard)}"
    return int((await api.request(store.connection, f"CONSUMER.INFO.{consumer}"))["ack_floor"]["stream_seq"])


async def last_entry(store: Store, run_id: str) -> Stored | None:
    log = subjects.stored_history(run_id, store.layout.shards)
    return await api.get_message(store.connection, subjects.HISTORY, last_by_subj=log)


def is_removal(entry: Stored) -> bool:
    try:
        return wire.decode(wire.EVENT, entry.message.data).type == events.WORKFLOW_REMOVED
    except wire.Unreadable:
        return False
