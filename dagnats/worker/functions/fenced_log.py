"""Writing to a run's log only with all of it in view, so that what is stored also counts."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from dagnats.core.state import RUNNING
from dagnats.errors import Conflict, DagNatsError, TooLarge, Unavailable
from dagnats.protocol import events, functions, wire
from dagnats.runtime.retry import Backoff
from dagnats.worker.functions.history import History, RunLogs

_backoff = Backoff(logging.getLogger("dagnats.worker"))  # shared, so that an outage is not logged per run

OnStored = Callable[[int], None]


class TurnOver(Exception):
    """The turn has ended without this worker."""


class TurnInDoubt(Exception):
    """Someone else has written in this turn, or the log has lost an event: only a new turn is sound."""


class FencedLog:
    """One write or read at a time. `on_idle` follows each, and gets what ended the turn, if anything did."""

    def __init__(
        self, logs: RunLogs, task: wire.Task, first_seq: int, on_idle: Callable[[Exception | None], None]
    ) -> None:
        self.history = History(logs, task.run_id, first_seq)
        self.is_busy = False
        self.is_stale = False  # the log may have events that we lack
        self.was_active = False  # since its owner last looked
        self._logs, self._task, self._on_idle = logs, task, on_idle
        self._last_seq = self._indexed_seq = self._own_seq = task.log_seq
        self._unconfirmed: tuple[bytes, OnStored, Callable[[TooLarge], None], bool] | None = None
        self._is_shared = False  # kept, since a read that breaks off goes on past the other's event
        self._job: asyncio.Task[None] | None = None

    @property
    def is_folded(self) -> bool:
        """Its own results are folded only once there is something else to read."""
        return self.history.next_seq > self._last_seq

    def close(self) -> None:
        self._on_idle, self._unconfirmed = lambda _: None, None
        if self._job is not None:
            self._job.cancel()

    def load(self) -> None:
        self.run_job(self._load)

    def catch_up(self) -> None:
        self.run_job(self._catch_up)

    def write(
        self,
        event: wire.Event,
        on_stored: OnStored,
        on_too_large: Callable[[TooLarge], None],
        *,
        read_back: bool,
    ) -> None:
        """After a conflict neither is called. `read_back` if only the core knows its effects."""
        data = wire.encode(events.as_stored(event))
        self.is_busy = self.was_active = True
        self._unconfirmed = data, on_stored, on_too_large, read_back
        try:
            self._logs.append(self._task.run_id, data, self._last_seq, self._on_answer)
        except TooLarge as error:
            self._on_answer(error)

    def run_job(self, job: Callable[[], Awaitable[None]]) -> None:
        self.is_busy = self.was_active = True
        self._job = asyncio.get_running_loop().create_task(self._run(job), name="function's turn")

    def _on_answer(self, answer: int | DagNatsError) -> None:
        if self._unconfirmed is None:
            return
        if isinstance(answer, int):
            self._confirm(answer)
        elif isinstance(answer, Conflict):
            self.catch_up()
            return
        else:
            on_too_large, self._unconfirmed = self._unconfirmed[2], None
            on_too_large(TooLarge(str(answer)))
        self.is_busy = False
        self._on_idle(None)

    def _confirm(self, seq: int) -> None:
        assert self._unconfirmed is not None
        (_, on_stored, _, read_back), self._unconfirmed = self._unconfirmed, None
        self._last_seq = self._own_seq = seq
        if read_back:
            self.is_stale = True
        else:
            self._indexed_seq = seq
        on_stored(seq)

    async def _run(self, job: Callable[[], Awaitable[None]]) -> None:
        fault = None
        while True:
            try:
                await job()
            except Unavailable as error:
                await _backoff.wait("a workflow function is waiting", error)
                continue
            except Exception as error:
                fault = error
            break
        self.is_busy, self._job = False, None
        self._on_idle(fault)

    async def _load(self) -> None:
        self.is_stale = False
        await self.history.load()
        self._last_seq = self._indexed_seq = self.history.next_seq - 1
        self._require_turn()
        run = self.history.run
        if run and run.function and run.function.turn_has_events:
            raise TurnInDoubt

    async def _catch_up(self) -> None:
        history, expected = self.history, self._last_seq
        self.is_stale = is_whole = False
        async for log_entry in self._logs.read(self._task.run_id, min(history.next_seq, expected)):
            seq = log_entry.seq
            is_whole |= seq == expected
            if seq < history.next_seq:
                continue
            if seq > self._indexed_seq and log_entry.event.payload_ref is not None:
                await history.fetch(log_entry)
            todo = await history.fold(log_entry)
            # The answer to a write was lost, and sending it again met the write itself.
            if self._unconfirmed and seq > expected and log_entry.data == self._unconfirmed[0]:
                self._confirm(seq)
            if seq > self._indexed_seq:
                run = history.run
                if run and run.function and run.function.written_seq == seq != self._own_seq:
                    self._is_shared = True
                history.index(log_entry, todo)
                self._indexed_seq = seq
            self._last_seq = max(self._last_seq, seq)
        self._unconfirmed = None
        if not is_whole:
            raise TurnInDoubt
        self._require_turn()
        if self._is_shared:
            raise TurnInDoubt

    def _require_turn(self) -> None:
        run = self.history.run
        state = run.steps.get(functions.STEP_ID) if run and run.status == RUNNING else None
        if state is None or state.task_seq != self._task.log_seq:
            raise TurnOver
