"""The real `Worker`, with a handler that answers at random."""

from dagnats.errors import PermanentError, RetryAfter
from dagnats.protocol import events, wire
from dagnats.worker.worker import Worker
from tests.simulator.audit import Violation
from tests.simulator.process import Process

WITHIN_CONCURRENCY = "a handler keeps to its concurrency"


class NatsWorker(Process):
    async def serve(self):
        worker = Worker("nats://simulated", shutdown_timeout=self.dice.pick(30, 0, 0.2))
        concurrency = self._concurrency = self.dice.pick(8, 2, 1)
        self._running = set()
        for task_type in self.world.task_types:
            worker.task(task_type, concurrency=concurrency)(self._handle)
        if self.world.functions:
            self.world.functions.add_to(worker, self, concurrency)
        async with worker:
            await self.stopping.wait()

    async def _handle(self, ctx):
        task, work = ctx._task, self.world.work
        if not task.resumed and (milliseconds := work.pause()):
            ctx.pause(milliseconds / 1000)
        self._running.add(ctx)
        try:
            if (
                sum(c.task_type == ctx.task_type and not c.cancelled for c in self._running)
                > self._concurrency
            ):
                raise Violation(WITHIN_CONCURRENCY, f"{self.name} also runs {task.task_id}")
            kind, payload = await work.do(self, ctx.task_type, task)
        except Exception as violation:  # the worker would take it for a failed attempt
            self.world.finish(violation)
            raise
        finally:
            self._running.remove(ctx)
        if kind == events.STEP_CONTINUE:
            ctx.continue_loop(payload)
        if kind == events.STEP_COMPLETED:
            return payload
        if payload.failure_type == wire.RETRY_AFTER:
            raise RetryAfter(payload.retry_after_ms / 1000)
        raise (PermanentError if payload.failure_type == wire.NON_RETRIABLE else RuntimeError)(payload.error)
