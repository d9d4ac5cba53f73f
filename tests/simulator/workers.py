"""Workers and their queues. They report and ack through the real `HeldTask`."""

import asyncio
from types import SimpleNamespace

from msgspec import Raw

from dagnats.errors import TooLarge
from dagnats.protocol import events, subjects, wire
from dagnats.store.held_task import HeldTask, failure
from dagnats.store.message import Message, delivery_of
from dagnats.store.store import Store
from tests.simulator.audit import Violation
from tests.simulator.invariants import RESULTS_COUNT_ONCE
from tests.simulator.network import Link
from tests.simulator.workflows import TASKS, random_result

_ACK_WAIT = 30.0


class Workers:
    def __init__(self, world):
        self.link = Link(world.server, world.dice, "workers")
        self.may_repeat = True  # a task may run twice only after a fault
        self._started = set()
        self._world, self._dice, self._server = world, world.dice, world.server
        self._store = Store(self.link, world.server.layout)
        self._generation = 0
        self._hand_out_at = dict.fromkeys(TASKS, 0.0)
        self.replace_sticky_worker()
        for name in (subjects.TASKS, subjects.STICKY):
            stream = world.server.streams[name]
            stream.listeners.append(lambda stored, stream=stream: world.spawn(self._serve(stream, stored)))

    def replace_sticky_worker(self):
        """The old one is gone for good, and so are its consumers."""
        self._generation += 1
        self._worker_id = f"w{self._generation}"
        self._server.sticky_filters = [subjects.sticky_task(task, self._worker_id, ">") for task in TASKS]

    async def _serve(self, stream, stored):
        loop, queue = self._world.loop, stored.message.subject.split(".")[1]
        # A queue is handed out in order.
        turn = max(self._hand_out_at[queue], loop.time() + self._delay()) + 1e-6
        self._hand_out_at[queue] = turn
        await asyncio.sleep(turn - loop.time())
        count = 0
        while stored.seq in stream.messages and self._can_reach(stream, stored):
            if stream.name == subjects.TASKS:
                self._server.delivered_tasks[queue] = max(self._server.delivered_tasks[queue], stored.seq)
            count += 1
            if not self._world.misbehaves(4):  # else its worker dies
                self._world.spawn(self._work(stream, stored, queue, count))
            is_early = self._world.misbehaves(self._world.setting.redeliveries)
            await asyncio.sleep(self._dice.seconds(self._dice.pick(0.01, 1)) if is_early else _ACK_WAIT)

    def _can_reach(self, stream, stored):
        return stream.name == subjects.TASKS or stored.message.subject.split(".")[2] == self._worker_id

    async def _work(self, stream, stored, queue, count):
        task = wire.decode(wire.TASK, stored.message.data)
        # A saga that calls a task back just as a worker takes it puts it in the queue again.
        may_repeat = self.may_repeat or ".back." in stored.message.header("Nats-Msg-Id")
        if (task.task_id, task.log_seq) in self._started and not may_repeat:
            raise Violation(RESULTS_COUNT_ONCE, f"{task.task_id} runs twice with no fault")
        self._started.add((task.task_id, task.log_seq))
        if self._world.setting.minimal_workers:
            await self._work_minimally(stream, stored, queue, task)
            return
        reply = f"$JS.ACK.{stream.name}.workers.{count}.{stored.seq}.0.{stored.time_ns}.0"
        message = Message(stored.message.subject, reply, stored.message.data, stored.message.raw_headers)
        keeper = SimpleNamespace(
            acknowledge=self._store.connection.publish,
            worker_id=self._worker_id,
            reconnected_ns=0,
            announce_soon=lambda held: self._world.loop.call_later(0.05, held.announce),
            forget=lambda held: None,
        )
        source = SimpleNamespace(store=self._store, keeper=keeper, sticky=stream.name == subjects.STICKY)
        held = HeldTask(source, task, message, delivery_of(message))
        held.begin()
        await asyncio.sleep(self._delay())
        if self._can_reach(stream, stored):
            self._report(held, *self._result(queue, task))

    def _report(self, held, kind, payload):
        try:
            if not held.task.resumed and self._dice.chance(self._world.setting.pauses):
                held.pause(self._dice.pick(0, 400, 2000))
            elif kind == events.STEP_FAILED:
                held.fail(payload)
            elif kind == events.STEP_CONTINUE:
                held.continue_loop(wire.encode(payload))
            else:
                held.complete(wire.encode(payload))
        except TooLarge as error:
            held.fail(failure(str(error), wire.NON_RETRIABLE))

    async def _work_minimally(self, stream, stored, queue, task):
        """It names no attempt, and its message ids repeat."""
        await asyncio.sleep(self._delay())
        kind, payload = self._result(queue, task)
        event = wire.Event(kind, task.run_id, task.step_id, payload=Raw(wire.encode(payload)))
        self._server.append(event, f"{task.run_id}.{task.step_id}.{kind}")
        stream.delete(stored.seq)

    def _result(self, queue, task):
        setting = self._world.setting
        padding = setting.padding if self._dice.chance(40) else 0
        return random_result(self._dice, queue, task, failures=setting.failures, padding=padding)

    def _delay(self):
        return self._dice.seconds(
            self._dice.pick(0.01, 0.01, 0.01, 0.3, 0.3, self._world.setting.slowest_task)
        )
