"""Where a run's log ends, and how far the engine has got with a shard's."""

import asyncio
from collections.abc import Mapping
from typing import Any

from dagnats.jetstream import api
from dagnats.jetstream.message import Stored
from dagnats.protocol import events, subjects, wire
from dagnats.store.store import Store

_ACK_SECONDS_MAX = 12.0  # longer than the engine leaves a run unsaved
_UNOWNED_SECONDS = 0.2
_POLL_SECONDS = 0.05


async def ack_floor(store: Store, shard: int) -> int:
    """All that the engine does in answer to the shard's events up to this sequence is stored."""
    return int((await _consumer(store, shard))["ack_floor"]["stream_seq"])


async def wait_until_deletable(store: Store, seqs: Mapping[str, int]) -> set[str]:
    """Of these runs, those whose event at that sequence may now be deleted.

    NATS takes the deletion of an event that it has delivered for an ack of it, and so of all before it in
    the shard. So the engine must have acked it, or not be there to get it.
    """
    shard_of = {run_id: subjects.shard_of(run_id, store.layout.shards) for run_id in seqs}
    wanted = {shard_of[run_id]: seq for run_id, seq in sorted(seqs.items(), key=lambda each: each[1])}
    found = await asyncio.gather(*(_unacked(store, shard, seq) for shard, seq in wanted.items()))
    unacked = dict(zip(wanted, found, strict=True))
    return {run_id for run_id, seq in seqs.items() if seq not in unacked[shard_of[run_id]]}


async def _unacked(store: Store, shard: int, seq: int) -> range:
    """Waits a while for the ack of `seq`. Returns the sequences that the engine may still be working on."""
    now = asyncio.get_running_loop().time
    began = owned_at = now()
    delivered = -1
    while True:
        info = await _consumer(store, shard)
        floor, earlier, delivered = (
            info["ack_floor"]["stream_seq"],
            delivered,
            info["delivered"]["stream_seq"],
        )
        if info["num_waiting"] or delivered != earlier:
            owned_at = now()
        if floor >= seq or now() - began > _ACK_SECONDS_MAX:
            return range(floor + 1, seq + 1)
        if now() - owned_at >= _UNOWNED_SECONDS:
            return range(floor + 1, delivered + 1)
        await asyncio.sleep(_POLL_SECONDS)


async def _consumer(store: Store, shard: int) -> dict[str, Any]:
    name = subjects.shard_consumer(shard)
    return await api.request(store.connection, f"CONSUMER.INFO.{subjects.HISTORY}.{name}")


async def last_entry(store: Store, run_id: str) -> Stored | None:
    log = subjects.stored_history(run_id, store.layout.shards)
    return await api.get_message(store.connection, subjects.HISTORY, last_by_subj=log)


def is_removal(entry: Stored) -> bool:
    try:
        return wire.decode(wire.EVENT, entry.message.data).type == events.WORKFLOW_REMOVED
    except wire.Unreadable:
        return False
