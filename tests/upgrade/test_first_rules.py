"""A run of the first release folds as that release folded it."""

from pathlib import Path

import msgspec
from msgspec import Raw, structs

from dagnats.core import actions
from dagnats.core.advance import advance, begin
from dagnats.core.graph import NO_GRAPH, Graph
from dagnats.core.state import LogEntry
from dagnats.definition.model import Definition
from dagnats.protocol import wire
from tests.upgrade.first import run_script

HISTORIES = 500
SETS = {"subjects"}
# They tell a worker which checkpoint to load, and were corrected for all runs, as no state depends on them.
HINTS = {"first_attempt", "resumed"}
HISTORY = msgspec.json.Decoder(tuple[Definition, wire.Start, list[LogEntry], list[tuple[Raw, Raw]]])


def plain(value):
    """As JSON, less what is unset: a later release may have more fields."""

    def pruned(part):
        if isinstance(part, dict):
            return {
                key: sorted(each) if key in SETS else pruned(each)
                for key, each in part.items()
                if each and key not in HINTS
            }
        return list(map(pruned, part)) if isinstance(part, list) else part

    return pruned(msgspec.json.decode(wire.encode(value)))


def as_first_named(action):
    """Actions are never stored, so a later release may word the same effect differently."""
    match action:
        case actions.Recall(queue, subject, log_seqs):
            return [
                ("Recall", {"step_id": step_id, "queue": queue, "subject": subject, "log_seq": log_seq})
                for step_id, log_seq in log_seqs.items()
            ]
        case actions.Spawn():
            return [("Spawn", structs.replace(action, input=wire.fields_of(action.input)[0]))]
        case actions.ClearCheckpoint():
            return []
        case actions.ProbeWorker():
            return [("ProbeSticky", action)]
    return [(type(action).__name__, action)]


async def test_random_logs_give_the_same_states_and_actions(first):
    script = Path(__file__).with_name("first_histories.py")
    lines = (await run_script(first, script, str(HISTORIES))).split("\n")[:-1]
    assert len(lines) == HISTORIES
    for seed, line in enumerate(lines):
        definition, start, log, turns = HISTORY.decode(line)
        run = None
        for logged, (expected, state) in zip(log, turns, strict=True):
            if run is None:
                run, todo = begin(Graph(definition, "1"), logged, start)
            else:
                todo = advance(run, logged)
            where = f"seed {seed}, event {logged.seq}"
            assert wire.encode(structs.replace(run, graph=NO_GRAPH)) == bytes(state), where
            assert plain([each for action in todo for each in as_first_named(action)]) == plain(expected), (
                where
            )
