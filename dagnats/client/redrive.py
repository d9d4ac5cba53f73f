"""Replaying dead letters."""

import sys
from collections.abc import AsyncIterator
from typing import Literal

from msgspec import Struct

from dagnats.client.control import Control
from dagnats.core import state
from dagnats.errors import Conflict, NotFound
from dagnats.protocol import events
from dagnats.protocol.records import DeadLetter
from dagnats.store.dead_letters import DeadLetterLog
from dagnats.store.runs import Runs


class Redrive:
    def __init__(self, log: DeadLetterLog, control: Control) -> None:
        self._log, self._control = log, control

    async def replay(self, sequence: int) -> DeadLetter:
        """Resume the letter's run. The letter stays. Raises NotFound or Conflict."""
        letter = await self._log.get(sequence)
        if not letter.replayable:
            raise Conflict(f"dead letter {sequence} holds an unreadable message, which cannot be replayed")
        await self._control.resume(letter.run_id)
        return letter


class Outcome(Struct, frozen=True):
    sequence: int
    run_id: str
    action: Literal["replayed", "exhausted"]
    replays: int


class AutoRedrive:
    """Resumes runs as their letters come. Replays are counted in the run's log, so a restart adds none."""

    def __init__(
        self, log: DeadLetterLog, control: Control, runs: Runs, *, max_replays: int, run_id: str = ""
    ) -> None:
        self._log, self._control, self._runs = log, control, runs
        self._max_replays, self._run_id = max_replays, run_id
        self._seen = 0
        self._open: dict[str, int] = {}  # by run, its newest letter that has not been dealt with

    async def sweep(self) -> AsyncIterator[Outcome]:
        """May be called again after any error."""
        for letter in reversed(
            await self._log.page(run_id=self._run_id, limit=sys.maxsize, after=self._seen)
        ):
            self._seen = letter.sequence
            if letter.replayable:
                self._open[letter.run_id] = letter.sequence
        for run_id, sequence in list(self._open.items()):
            run = await self._runs.load_unless_damaged(run_id)
            if run and not run.finished:  # it may still fail
                continue
            # An attached child is left to its parent, which starts a new one when it is resumed.
            is_due = run and run.status == state.FAILED and not run.parent_run_id
            outcome = await self._resume(run_id, sequence) if is_due else None
            del self._open[run_id]
            if outcome:
                yield outcome

    async def _resume(self, run_id: str, sequence: int) -> Outcome | None:
        replays = 0
        async for log_entry in self._runs.events(run_id):
            replays += log_entry.event.type == events.WORKFLOW_RESUMED
        if replays >= self._max_replays:
            return Outcome(sequence, run_id, "exhausted", replays)
        try:
            await self._control.resume(run_id)
        except (Conflict, NotFound):  # someone came first, or it has no step to reopen
            return None
        return Outcome(sequence, run_id, "replayed", replays + 1)
