"""A worker's own queues, each opened only once a task is sent to it.

One consumer shows the headers of all that is sent to the worker. The tasks themselves come through a
consumer for each type: so a busy handler holds up no other, and the engine, which looks for that consumer
to see whether the worker of a running task lives, finds it.
"""

import asyncio

from dagnats.jetstream import consumers
from dagnats.jetstream.durable_consumer import DurableConsumer
from dagnats.jetstream.message import Message
from dagnats.jetstream.puller import ACK
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.queue import STICKY_INACTIVE_THRESHOLD, TaskQueue

_NOTICE_BATCH_SIZE = 256


class StickyQueues(DurableConsumer):
    _is_stream_optional = True

    def __init__(self, in_flight: InFlightTasks, queues: list[TaskQueue]) -> None:
        worker_id = in_flight.worker_id
        depths = sorted({queue.task_type.count(".") + 1 for queue in queues})
        config = {
            "filter_subjects": [subjects.sticky_task(".".join("*" * n), worker_id, "*") for n in depths],
            "headers_only": True,
            "ack_wait": SECOND,
            "inactive_threshold": STICKY_INACTIVE_THRESHOLD,
        }
        super().__init__(in_flight.store.connection, subjects.STICKY, f"{worker_id}-notices", config)
        self._unopened = {each.subject_prefix: each for each in queues}
        self._opened: list[TaskQueue] = []

    async def close(self) -> None:
        self._unopened.clear()
        await asyncio.gather(super().close(), *(queue.close() for queue in self._opened))

    async def delete_consumer(self) -> None:
        await asyncio.gather(super().delete_consumer(), *(queue.delete_consumer() for queue in self._opened))

    def _capacity(self) -> int:
        return _NOTICE_BATCH_SIZE

    def _receive(self, message: Message) -> None:
        if queue := self._unopened.pop(message.subject.rpartition(".")[0] + ".", None):
            self._opened.append(queue)
            queue.open_soon()
        self._connection.publish(message.reply, ACK)

    def _adopt(self, config: consumers.Settings) -> None:
        """No one else makes a consumer of this name."""
