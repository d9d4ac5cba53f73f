"""No worker has a restored chain. Its head would look new, or may be missing from the copy of the queues."""

import contextlib
import time
from collections import defaultdict

from dagnats.core.state import STEP_DONE
from dagnats.jetstream import api
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Cursor, Runs
from dagnats.store.store import Store


async def end_chains(store: Store, start: int) -> None:
    """Give each running step a task of its own. Events from `start` on may be newer than the queues."""
    connection = store.connection
    heads: defaultdict[str, list[tuple[str, int]]] = defaultdict(list)  # by run: step ids and sequences
    async for stored in api.read(connection, subjects.TASKS, "task.>"):
        with contextlib.suppress(wire.Unreadable):
            if (task := wire.decode(wire.TASK, stored.message.data)).chain:
                heads[task.run_id].append((task.step_id, stored.seq))
                start = min(start, task.log_seq + 1)
    run_ids = {
        stored.message.subject.rpartition(".")[2]
        async for stored in api.read(connection, subjects.HISTORY, "history.>", start)
        if b'"chained"' in stored.message.data
    }
    runs = Runs(store, Definitions(store))
    for run_id in sorted(run_ids):
        cursor = Cursor(run_id)
        async for _ in runs.fold(cursor):
            pass
        if (run := cursor.run) is None:
            continue
        if run.chain:
            left = wire.Event(events.CHAIN_LEFT, run_id, run.chain.step, format_time(time.time_ns()))
            await store.append(left, f"{run_id}.{left.type}.{names.new_id()}")
        for step_id, seq in heads[run_id]:
            if step_id in run.steps and run.steps[step_id].status in STEP_DONE:
                await api.remove_message(connection, subjects.TASKS, seq)
