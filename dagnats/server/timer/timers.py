"""Fires the durable timers.

The stream is the only record: a timer is open while its message is there. Memory holds one integer for
each timer that is due soon. When its time comes the message is read again, which shows whether it was
disarmed, and deleted once its action is done.

No consumer keeps acks for this. Redelivery by delayed NAK costs the server time for each sleeping timer,
and brings a dead process's timers back only after the ack wait.
"""

import asyncio
import contextlib
import heapq
import logging
from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Final

from dagnats.client.scheduling import Scheduler
from dagnats.client.starting import Starter
from dagnats.core.steps.tasks import SOFT_STICKY_WAIT
from dagnats.errors import Conflict, InvalidInput, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.follower import Follower
from dagnats.jetstream.message import Stored, id_header
from dagnats.protocol import names, subjects, timers, wire
from dagnats.protocol.times import MINUTE, SECOND, parse_time
from dagnats.runtime.retry import Backoff
from dagnats.server.timer import unreadable_entries
from dagnats.server.timer.service import until_released
from dagnats.store.definitions import Definitions
from dagnats.store.quorum import require_quorum
from dagnats.store.run_starts import wait_until_reusable
from dagnats.store.runs import Runs
from dagnats.store.store import Store

# Gets the timer and its message, whose body may have more fields. The message is deleted once the action
# returns, so after a crash it may run again. A ValueError dead-letters the timer; after any other
# exception it is tried again.
_Action = Callable[[Store, wire.Timer, Stored], Awaitable[None]]

log = logging.getLogger(__name__)

HORIZON_NS = 10 * MINUTE  # later timers are left to a later sweep of the stream
_MAX_FIRING = 256
_SWEEP_WINDOW = 256  # small, so that a sweep delays no timer
_FIRST_SWEEP_SPAN = 1024
_SLEEP_SECONDS_MAX = 5.0  # the server's clock may be set meanwhile
_FAILURE_DELAY_NS = 10 * SECOND
_MATCHER_GRACE_NS = 10 * SECOND  # by then a wait has ended and its timer is deleted, if all is well
_SEQ_BITS = 64


async def _write_event(store: Store, timer: wire.Timer, _: Stored) -> None:
    if not names.is_token(timer.run_id) or (timer.step_id and not names.is_step_id(timer.step_id)):
        raise InvalidInput("invalid run or step id")
    await store.append(timers.fired(timer), timers.message_id(timer))


async def _restore_lost_waiter(store: Store, timer: wire.Timer, _: Stored) -> None:
    """The wait should be over by now. The matcher will end it, provided that it has the waiter."""
    await require_quorum(store, subjects.HISTORY)  # a minority may not know of the wait
    run = await Runs(store, Definitions(store)).load(timer.run_id)
    if run is None or timer not in run.timers.values():
        return
    key = wire.Waiter(timer.run_id, timer.step_id, run.graph.nodes[timer.step_id].step.config.event, 0).key
    bucket = store.bucket(subjects.WAITERS)
    entry = await bucket.latest(key)  # ahead of the log, so that a wait that ends meanwhile stays ended
    if entry and not entry.deleted:
        return
    if waiter := (await unreadable_entries.waiters_in_log(store, timer.run_id)).get(key):
        with contextlib.suppress(Conflict):
            await bucket.put(key, wire.encode(waiter), expect=entry.revision if entry else 0)


@lru_cache(maxsize=1)
def _scheduler(store: Store) -> Scheduler:
    definitions = Definitions(store)
    return Scheduler(store, definitions, Starter(store, definitions))


async def _start_run(store: Store, timer: wire.Timer, _: Stored) -> None:
    await wait_until_reusable(store, timer.run_id)  # an idempotency key may have given it an old id
    await _scheduler(store).start_due(timer.run_id)


async def _restore_scheduled(store: Store, unreadable: Stored) -> None:
    """Store a timer for each scheduled run that should have one on the same subject, and has none."""
    subject, armed = unreadable.message.subject, set()
    async for stored in api.read(store.connection, subjects.TIMERS, subject):
        with contextlib.suppress(wire.Unreadable):
            if (timer := wire.decode(wire.TIMER, stored.message.data)).action == timers.SCHEDULED_RUN:
                armed.add(timer.run_id)
    for run in await _scheduler(store).all():
        if subjects.scheduled(run.workflow_id) == subject and run.run_id not in armed:
            timer = wire.Timer(timers.SCHEDULED_RUN, run.run_id, parse_time(run.run_at))
            headers = id_header(f"{timers.message_id(timer)}#{unreadable.seq}")
            await store.publisher.store(subject, wire.encode(timer), headers)


_ACTIONS: Final[dict[str, _Action]] = {
    **dict.fromkeys(timers.EVENT_OF, _write_event),
    timers.WAIT_DEADLINE: _restore_lost_waiter,
    timers.SCHEDULED_RUN: _start_run,
}


async def fire_timers(store: Store, release: asyncio.Event) -> None:
    await _TimerService(store, await api.last_seq(store.connection, subjects.TIMERS)).run(release)


def _due_ns(stored: Stored) -> int:
    try:
        timer = wire.decode(wire.TIMER, stored.message.data)
    except ValueError:
        return 0  # firing dead-letters it
    if timer.action == timers.WAIT_DEADLINE:
        return max(timer.due_ns, stored.time_ns) + _MATCHER_GRACE_NS
    return max(0, timer.due_ns)


def _is_sticky_check(stored: Stored) -> bool:
    try:
        return wire.decode(wire.TIMER, stored.message.data).action == timers.STICKY_CHECK
    except ValueError:
        return False


class _TimerService:
    def __init__(self, store: Store, last_seq: int) -> None:
        self._store = store
        self._loop = asyncio.get_running_loop()
        self._heap: list[int] = []  # due time, then stream sequence
        self._horizon_ns = store.clock.now_ns() + HORIZON_NS
        self._last_seq = last_seq
        self._leader_seq = last_seq  # the stream's leader is known to have come this far
        self._firing: set[asyncio.Task[None]] = set()
        self._wakeup: asyncio.Handle | None = None
        self._stopped = False
        self._backoff = Backoff(log)
        self._wait_for_workers()
        store.connection.on_reconnect(self._wait_for_workers)

    def _wait_for_workers(self) -> None:
        """After an outage a worker that is at work seems gone, until it has reconnected too."""
        self._workers_back_ns = self._store.clock.now_ns() + SOFT_STICKY_WAIT

    async def run(self, release: asyncio.Event) -> None:
        follower = Follower(
            self._store.connection, subjects.TIMERS, [], self._on_timer, start_seq=self._last_seq + 1
        )
        try:
            await until_released(release, self._keep_sweeping(self._last_seq))
            self._stopped = True
            if self._firing:
                await asyncio.wait(self._firing)
        finally:
            self._stopped = True
            follower.stop()
            for task in self._firing:
                task.cancel()

    def _on_timer(self, stored: Stored) -> None:
        self._last_seq = stored.seq
        if (due_ns := _due_ns(stored)) < self._horizon_ns:
            self._arm(due_ns, stored.seq)

    async def _keep_sweeping(self, last_seq: int) -> None:
        # Newest first, since the timers that are due soonest are mostly the short ones.
        span = _FIRST_SWEEP_SPAN
        while last_seq > 0:
            await self._sweep(max(1, last_seq - span + 1), last_seq, 0)
            last_seq, span = last_seq - span, 4 * span
        while True:
            while (remaining := self._horizon_ns - HORIZON_NS // 2 - self._store.clock.now_ns()) > 0:
                await asyncio.sleep(min(remaining / SECOND, _SLEEP_SECONDS_MAX))
            old_horizon_ns, self._horizon_ns = self._horizon_ns, self._store.clock.now_ns() + HORIZON_NS
            await self._sweep(1, self._last_seq, old_horizon_ns)

    async def _sweep(self, first_seq: int, last_seq: int, from_ns: int) -> None:
        """Arm the timers in a range of the stream that are due between `from_ns` and the horizon."""

        def revisit(stored: Stored) -> None:
            if stored.seq > last_seq:
                sweep.caught_up.set()
            elif from_ns <= (due_ns := _due_ns(stored)) < self._horizon_ns:
                self._arm(due_ns, stored.seq)

        sweep = Follower(
            self._store.connection,
            subjects.TIMERS,
            [],
            revisit,
            start_seq=first_seq,
            capacity=lambda: _SWEEP_WINDOW,
        )
        try:
            await sweep.caught_up.wait()
        finally:
            sweep.stop()

    def _arm(self, due_ns: int, seq: int) -> None:
        heap_key = due_ns << _SEQ_BITS | seq
        heapq.heappush(self._heap, heap_key)
        if self._heap[0] == heap_key:
            self._fire_due()

    def _fire_due(self) -> None:
        if self._wakeup:
            self._wakeup.cancel()
        now_ns = self._store.clock.now_ns()
        while self._heap and len(self._firing) < _MAX_FIRING and not self._stopped:
            due_ns, seq = divmod(self._heap[0], 1 << _SEQ_BITS)
            if due_ns > now_ns:
                # uvloop counts in milliseconds, and would spin on less.
                delay = min(max((due_ns - now_ns) / SECOND, 0.001), _SLEEP_SECONDS_MAX)
                self._wakeup = self._loop.call_later(delay, self._fire_due)
                return
            heapq.heappop(self._heap)
            task = asyncio.create_task(self._fire(seq), name="fire timer")
            self._firing.add(task)
            task.add_done_callback(self._on_fired)

    def _on_fired(self, task: asyncio.Task[None]) -> None:
        self._firing.discard(task)
        if len(self._firing) == _MAX_FIRING - 1:
            self._fire_due()

    async def _fire(self, seq: int) -> None:
        try:
            if stored := await self._read(seq):
                if self._store.clock.now_ns() < self._workers_back_ns and _is_sticky_check(stored):
                    self._arm(self._workers_back_ns, seq)
                    return
                await self._act(stored)
                await api.remove_message(self._store.connection, subjects.TIMERS, seq)
            self._backoff.reset()
        except Unavailable as error:
            # It still counts as firing meanwhile, which paces the retries.
            await self._backoff.wait("cannot fire a timer", error)
            self._arm(self._store.clock.now_ns() + (_FAILURE_DELAY_NS if api.is_permanent(error) else 0), seq)
        except Exception:
            log.exception("timer %d failed and will be tried again", seq)
            self._arm(self._store.clock.now_ns() + _FAILURE_DELAY_NS, seq)

    async def _read(self, seq: int) -> Stored | None:
        """None if it was disarmed. One that came from a replica may not have reached the leader yet."""
        connection, leader_seq = self._store.connection, self._leader_seq
        stored = await api.get_message(connection, subjects.TIMERS, seq=seq)
        if stored or seq <= leader_seq:
            return stored
        self._leader_seq = await api.last_seq(connection, subjects.TIMERS)
        if seq > self._leader_seq:
            raise Unavailable(f"the leader does not have timer {seq} yet")
        return await self._read(seq)

    async def _act(self, stored: Stored) -> None:
        try:
            timer = wire.decode(wire.TIMER, stored.message.data)
            if timer.action not in _ACTIONS:
                raise InvalidInput(f"unknown action {timer.action[:40]!r}")
            await _ACTIONS[timer.action](self._store, timer, stored)
        except ValueError as error:
            run_id = stored.message.subject.split(".")[1]
            await unreadable_entries.dead_letter(self._store, "timer", subjects.TIMERS, stored, run_id, error)
            if stored.message.subject.startswith(subjects.scheduled("")):
                await _restore_scheduled(self._store, stored)
            else:
                await self._restore(run_id, stored)

    async def _restore(self, run_id: str, unreadable: Stored) -> None:
        """Store again the open timers that belong on its subject. One that fires twice does no harm."""
        run = await Runs(self._store, Definitions(self._store)).load(run_id)
        subject = unreadable.message.subject
        for timer in list(run.timers.values()) if run else ():
            data = wire.encode(timer)
            if subjects.timer(run_id, timer.step_id) == subject and timer.action in _ACTIONS:
                headers = id_header(f"{timers.message_id(timer)}#{unreadable.seq}")
                await self._store.publisher.store(subject, data, headers)
