"""Matches waiting polls with tasks, pulling only as many as the polls ask for."""

import asyncio
import random
from collections import OrderedDict, deque
from contextlib import AbstractAsyncContextManager

from dagnats.errors import Conflict, DagNatsError
from dagnats.server.bridge.limits import Overloaded
from dagnats.store.tasks.delivery import LONGEST_ISOLATION, LOSSES_BEFORE_ISOLATION, TaskDelivery
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.large_queues import LargeTaskQueue, LargeTaskWatch, serving
from dagnats.store.tasks.queue import TaskQueue

# A worker that got an answer polls again at once, so its pull is left open for this long.
_LINGER_SECONDS = 0.25
_UNUSED_SECONDS_MAX = 60.0
_POLL_QUEUES_MAX = 8192
_ISOLATION_CHECK_SECONDS = 0.05
_ANSWER_BYTES = 1 << 20  # an answer is full once it has passed this


class _Poll:
    __slots__ = ("answered", "poll_queues", "size", "tasks", "wanted")

    def __init__(self, wanted: int) -> None:
        self.wanted, self.size = wanted, 0
        self.tasks: list[tuple[_PollQueue, TaskDelivery]] = []
        self.poll_queues: list[_PollQueue] = []  # those that it waits in
        self.answered = asyncio.Event()

    def has_capacity_for(self, delivery: TaskDelivery) -> bool:
        return self.wanted > 0 and not (delivery.runs_alone and self.tasks)

    def add(self, poll_queue: "_PollQueue", delivery: TaskDelivery) -> None:
        self.tasks.append((poll_queue, delivery))
        self.size += delivery.size
        taken = self.wanted if self.size >= _ANSWER_BYTES or delivery.runs_alone else 1
        self.wanted -= taken
        for each in self.poll_queues:
            each.demand -= taken
        if not self.wanted:
            self.leave(_LINGER_SECONDS)
        self.answered.set()

    def leave(self, linger: float) -> None:
        while self.poll_queues:
            self.poll_queues.pop().leave(self, linger)


class _PollQueue:
    """The polls that wait for one task queue, first come first served."""

    def __init__(self, in_flight: InFlightTasks, task_type: str, group: str) -> None:
        self.demand = 0
        self.used_at = in_flight.now()
        self.polls: OrderedDict[_Poll, None] = OrderedDict()
        self.queue = TaskQueue(in_flight, task_type, self._on_task, lambda: self.demand, group=group)
        self.large = LargeTaskQueue(in_flight, task_type, self._on_task, lambda: self.demand, group=group)
        self.opened = asyncio.create_task(self._open(), name=f"open-queue-{task_type}")
        self._in_flight = in_flight
        self._buffered: deque[TaskDelivery] = deque()  # asked for by a poll that has its answer by now
        self._idle_timer: asyncio.TimerHandle | None = None
        self._isolated: deque[TaskDelivery] = deque()  # the first is on offer or leased

    def offer(self, delivery: TaskDelivery) -> None:
        for poll in self.polls:
            if poll.has_capacity_for(delivery):
                poll.add(self, delivery)
                return
        self._buffered.append(delivery)
        if not self.polls:
            self._stop_pulling_after(_LINGER_SECONDS)

    def offer_buffered_to(self, poll: _Poll) -> None:
        while self._buffered and poll.has_capacity_for(self._buffered[0]):
            if not (delivery := self._buffered.popleft()).resolved:
                poll.add(self, delivery)

    def join(self, poll: _Poll) -> None:
        self.polls[poll] = None
        poll.poll_queues.append(self)
        self.demand += poll.wanted
        if self._idle_timer is not None:
            self._idle_timer.cancel()
            self._idle_timer = None
        self.queue.pull()
        self.large.pull()

    def leave(self, poll: _Poll, linger: float) -> None:
        del self.polls[poll]
        self.demand -= poll.wanted
        self.used_at = self._in_flight.now()
        if not self.polls:
            self._stop_pulling_after(linger)

    async def close(self) -> None:
        self.opened.cancel()
        await asyncio.gather(self.queue.close(), self.large.close())
        if self._idle_timer is not None:
            self._idle_timer.cancel()
        self._requeue_buffered()
        while len(self._isolated) > 1:
            self._isolated.pop().requeue()

    def _on_task(self, delivery: TaskDelivery) -> None:
        if delivery.lost_deliveries <= LOSSES_BEFORE_ISOLATION:
            self.offer(delivery)
            return
        # It was lost even after an answer of its own. Its worker may ignore `alone` and poll for more.
        self._isolated.append(delivery)
        if len(self._isolated) == 1:
            self._in_flight.spawn(self._offer_isolated_one_by_one())

    async def _offer_isolated_one_by_one(self) -> None:
        while self._isolated:
            delivery, deadline = self._isolated[0], self._in_flight.now() + LONGEST_ISOLATION
            if not delivery.resolved:
                self.offer(delivery)
            while not delivery.resolved and self._in_flight.now() < deadline:
                await asyncio.sleep(_ISOLATION_CHECK_SECONDS)
            self._isolated.popleft()

    async def _open(self) -> DagNatsError | None:
        try:
            await self.queue.open()
        except DagNatsError as error:
            return error
        return None

    def _stop_pulling_after(self, delay: float) -> None:
        if self._idle_timer is None:
            loop = asyncio.get_running_loop()
            self._idle_timer = loop.call_later(delay, lambda: self._in_flight.spawn(self._stop_pulling()))

    async def _stop_pulling(self) -> None:
        if not self.polls:
            self._idle_timer = None
            await asyncio.gather(self.queue.rest(), self.large.rest())
            self._requeue_buffered()

    def _requeue_buffered(self) -> None:
        while self._buffered:
            self._buffered.popleft().requeue()


class Polls:
    def __init__(self, in_flight: InFlightTasks) -> None:
        self._in_flight = in_flight
        self._poll_queues: dict[tuple[str, str], _PollQueue] = {}
        self._large_tasks = LargeTaskWatch(in_flight, self._open_large)
        in_flight.spawn(self._close_unused_queues())

    async def close(self) -> None:
        await asyncio.gather(*(poll_queue.close() for poll_queue in self._poll_queues.values()))

    async def take(
        self, task_types: list[str], group: str, wanted: int, wait_limit: AbstractAsyncContextManager[None]
    ) -> list[TaskDelivery]:
        """Up to `wanted` tasks as soon as there is one, or none when `wait_limit` ends."""
        poll_queues, conflict = await self._open_poll_queues(task_types, group)
        poll = _Poll(wanted)
        try:
            for poll_queue in poll_queues:
                poll_queue.offer_buffered_to(poll)
            if poll_queues and not poll.tasks:
                for poll_queue in poll_queues:
                    poll_queue.join(poll)
                async with wait_limit:
                    await poll.answered.wait()
        except asyncio.CancelledError:  # the caller has left
            poll.leave(0)
            for poll_queue, delivery in poll.tasks:
                poll_queue.offer(delivery)
            raise
        poll.leave(_LINGER_SECONDS)
        if conflict and not poll.tasks:
            raise conflict
        return [delivery for _, delivery in poll.tasks]

    async def _open_poll_queues(
        self, task_types: list[str], group: str
    ) -> tuple[list[_PollQueue], Conflict | None]:
        """Those that can be served, and why another cannot."""
        poll_queues = {(task_type, group): self._poll_queue(task_type, group) for task_type in task_types}
        if opening := [
            poll_queue.opened for poll_queue in poll_queues.values() if not poll_queue.opened.done()
        ]:
            await asyncio.wait(opening)
        errors = {
            key: error for key, poll_queue in poll_queues.items() if (error := poll_queue.opened.result())
        }
        conflict = None
        for error in errors.values():
            if not isinstance(error, Conflict):
                raise error
            conflict = error
        usable = [poll_queue for key, poll_queue in poll_queues.items() if key not in errors]
        random.shuffle(usable)  # so that a busy type does not starve the others
        return usable, conflict

    def _poll_queue(self, task_type: str, group: str) -> _PollQueue:
        poll_queue = self._poll_queues.get((task_type, group))
        if poll_queue is None and len(self._poll_queues) >= _POLL_QUEUES_MAX:
            raise Overloaded(f"this bridge already serves {_POLL_QUEUES_MAX} task types")
        if poll_queue is None or (poll_queue.opened.done() and poll_queue.opened.result()):
            poll_queue = self._poll_queues[task_type, group] = _PollQueue(self._in_flight, task_type, group)
            self._large_tasks.look_soon()
        poll_queue.used_at = self._in_flight.now()
        return poll_queue

    def _open_large(self, queue: str) -> None:
        names = serving(queue)
        for poll_queue in self._poll_queues.values():
            if poll_queue.large.name in names:
                poll_queue.large.open_soon()

    async def _close_unused_queues(self) -> None:
        while True:
            await asyncio.sleep(_UNUSED_SECONDS_MAX)
            for key, poll_queue in list(self._poll_queues.items()):
                unused = (
                    not poll_queue.polls and self._in_flight.now() - poll_queue.used_at > _UNUSED_SECONDS_MAX
                )
                if unused and self._poll_queues[key] is poll_queue:
                    await self._poll_queues.pop(key).close()
