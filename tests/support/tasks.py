"""The engine's side of a task, played by hand against a real store."""

import json

from msgspec import Raw

from dagnats.jetstream import api
from dagnats.protocol import subjects, wire
from dagnats.protocol.names import new_id
from tests.support.waiting import until


class Engine:
    def __init__(self, store):
        self.store, self.connection = store, store.connection

    async def send(self, queue, input=None, *, subject=None, headers="", run_id=None, step_id="a", **fields):
        """Queue a task, and return its run id."""
        run_id = run_id or new_id()
        fields = {"attempt": 1, "log_seq": 1, **fields}
        if "previous" in fields:
            fields["previous"] = Raw(wire.encode(fields["previous"]))
        task = wire.Task(f"{run_id}.{step_id}", run_id, step_id, input=Raw(wire.encode(input)), **fields)
        subject = f"{subject}.{run_id}" if subject else subjects.task(queue, run_id)
        await self.store.publisher.store(subject, wire.encode(task), headers)
        return run_id

    def withdraw(self, run_id, *step_ids, log_seq=2):
        self.connection.publish(subjects.WITHDRAWALS, wire.encode(wire.Withdrawal(run_id, step_ids, log_seq)))

    async def events(self, run_id):
        stored = api.read(self.connection, subjects.HISTORY, f"history.*.{run_id}")
        return [json.loads(entry.message.data) async for entry in stored]

    async def results(self, run_id):
        return [event for event in await self.events(run_id) if event["type"] != "step.started"]

    async def result(self, run_id):
        return (await until(lambda: self.results(run_id), what="a result"))[0]

    async def queued(self, stream=subjects.TASKS):
        return (await api.request(self.connection, f"STREAM.INFO.{stream}"))["state"]["messages"]

    async def drained(self, stream=subjects.TASKS):
        async def empty():
            return not await self.queued(stream)

        await until(empty, what="an empty queue")

    async def consumer(self, queue):
        name = subjects.task_consumer(queue)
        return await api.find(self.connection, f"CONSUMER.INFO.{subjects.TASKS}.{name}")
