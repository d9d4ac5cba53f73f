"""Workers that are not ours. They ignore withdrawals, and keep no task alive."""

import asyncio
import contextlib
import logging
from collections import deque
from functools import partial

import orjson
from msgspec import Raw

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.message import id_header
from dagnats.jetstream.puller import ACK, NAK, Puller, nak_after
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import MILLISECOND, SECOND
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.store.store import Store
from tests.simulator.process import Process

log = logging.getLogger("dagnats.worker")

_ACK_WAIT_NS = 90 * SECOND
_TASK_SECONDS_MAX = 6.0  # so that the ack wait seldom ends while a task waits its turn
_PAUSED = b'{"pause_resume":"nap"}'


class MinimalWorker(Process):
    """It takes one task of a type at a time, names no attempt, and its message ids repeat."""

    prefetch = 1
    knows_chains = False

    def __init__(self, world, name):
        super().__init__(world, name)
        self._store = Store(self.link, world.server.layout)
        self._taken = []  # for each consumer, its messages; the first is being worked on

    @property
    def is_idle(self):
        return not any(self._taken)

    def consumers(self, task_type):
        config = {"filter_subject": subjects.task(task_type, ">"), "ack_wait": _ACK_WAIT_NS}
        yield subjects.TASKS, subjects.task_consumer(task_type), config

    async def serve(self):
        await asyncio.gather(
            *(
                self._consume(task_type, *consumer)
                for task_type in self.world.task_types
                for consumer in self.consumers(task_type)
            )
        )

    async def _consume(self, task_type, stream, name, config):
        create = partial(api.request, self.link, f"CONSUMER.CREATE.{stream}.{name}", {"config": config})
        await retry_while_unavailable(create, "the foreign worker is waiting", Backoff(log))
        self._taken.append(taken := deque())
        news = asyncio.Event()

        def receive(message):
            taken.append(message)
            news.set()

        puller = Puller(self.link, stream, name, receive, lambda: self.prefetch - len(taken))
        self.world.spawn(self.stopping.wait()).add_done_callback(lambda _: news.set())
        while not self.stopping.is_set():
            if not taken:
                news.clear()
                await news.wait()
                continue
            try:
                answer = await self.handle(task_type, wire.decode(wire.TASK, taken[0].data))
            except Unavailable:
                answer = nak_after(SECOND)
            self.link.publish(taken.popleft().reply, answer)
            puller.refill()
        await puller.drain()
        while taken:
            self.link.publish(taken.popleft().reply, NAK)
        await asyncio.sleep(0)

    async def handle(self, task_type, task):
        kind, payload = await self.world.work.do(self, task_type, task, _TASK_SECONDS_MAX)
        event = wire.Event(kind, task.run_id, task.step_id, payload=Raw(wire.encode(payload)))
        await self.publish(event, f"{task.task_id}.{kind}")
        return ACK

    async def publish(self, event, message_id):
        """Once, as a plain JetStream client does."""
        subject, data = subjects.history(event.run_id), wire.encode(event)
        answer = await self.link.request(subject, data, headers=id_header(message_id))
        if "error" in orjson.loads(answer.data):
            raise Unavailable("refused")


class GoWorker(MinimalWorker):
    """It prefetches, pauses by NAK, and gives `step.started` one id for all the rounds of a loop."""

    prefetch = 500

    def consumers(self, task_type):
        yield from super().consumers(task_type)
        config = {"filter_subject": subjects.sticky_task(task_type, self.name, ">"), "ack_wait": _ACK_WAIT_NS}
        yield subjects.STICKY, f"{self.name}-{task_type}", config | {"inactive_threshold": 5 * SECOND}

    async def serve(self):
        self.world.spawn(self._stay_registered())
        await super().serve()

    async def _stay_registered(self):
        entry = wire.encode({"worker_id": self.name, "language": "go"})
        while True:
            with contextlib.suppress(Unavailable):
                await self._store.bucket("workers").put(self.name, entry)
            await asyncio.sleep(30)

    async def handle(self, task_type, task):
        if await self._is_cancelled(task.run_id):
            return ACK
        await self._report(task, events.STEP_STARTED)
        work, checkpoints = self.world.work, self._store.bucket("checkpoints")
        if (milliseconds := work.pause()) and not await checkpoints.get(task.task_id):
            await checkpoints.put(task.task_id, _PAUSED)
            return nak_after(milliseconds * MILLISECOND)
        kind, payload = await work.do(self, task_type, task, _TASK_SECONDS_MAX)
        if kind == events.STEP_CONTINUE:
            event = wire.Event(kind, task.run_id, task.step_id, payload=Raw(wire.encode(payload)))
            await self.publish(event, f"{task.task_id}.continue.{task.iteration}.{self.world.loop.time_ns()}")
        else:
            await self._report(task, kind, Raw(wire.encode(payload)))
        return ACK

    async def _is_cancelled(self, run_id):
        with contextlib.suppress(Unavailable, ValueError):
            entry = await self._store.bucket("workflow_runs").get(f"run.{run_id}")
            return bool(entry) and orjson.loads(entry.value).get("status") == "cancelled"
        return False

    async def _report(self, task, kind, payload=wire.ABSENT):
        event = wire.Event(kind, task.run_id, task.step_id, "", payload, task.attempt, worker_id=self.name)
        await self.publish(event, f"{task.task_id}.{kind}.{task.attempt}")
