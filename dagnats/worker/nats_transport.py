"""Feeds runners straight from the task queues."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeVar

from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.durable_consumer import DurableConsumer
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import batches, subjects, wire
from dagnats.runtime.retry import Backoff
from dagnats.store import probes
from dagnats.store.cluster import worker_directory
from dagnats.store.layout import FORMAT_CHANGED, read_layout
from dagnats.store.log_publishing import LogStream
from dagnats.store.store import Store
from dagnats.store.tasks.batch_queue import BatchQueue
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.store.tasks.in_flight import InFlightTasks
from dagnats.store.tasks.large_queues import LargeTaskQueue, LargeTaskWatch, serving
from dagnats.store.tasks.queue import TaskQueue
from dagnats.store.tasks.sticky_queues import StickyQueues
from dagnats.worker.isolation import Isolation, until
from dagnats.worker.registering import Registrations
from dagnats.worker.runner import Runner

if TYPE_CHECKING:
    from dagnats.worker.functions.runner import FunctionRunner

log = logging.getLogger("dagnats.worker")

_FLUSH_SECONDS_MAX = 5.0
_STICKY_WAITING_MAX = 8
_REGISTER_AGAIN_SECONDS = 5.0
_ALSO_POLLED = (
    subjects.WITHDRAWALS,
    FORMAT_CHANGED,
    subjects.LARGE_TASK_QUEUED,
)  # so a worker can do without them

_T = TypeVar("_T")


class TaskLogs(LogStream):
    def __init__(self, connection: Connection, worker_id: str) -> None:
        super().__init__(connection, logging.getLogger("dagnats.task"), "worker")
        self._worker_id = worker_id

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "worker_id", "") != self._worker_id:
            return
        super().emit(record)
        # Python prints warnings by itself only while a logger has no handler, and now it has this one.
        fallback = logging.lastResort
        if fallback and record.levelno >= fallback.level and not _has_other_handler(record.name):
            fallback.handle(record)


def _has_other_handler(name: str) -> bool:
    logger: logging.Logger | None = logging.getLogger(name)
    while logger:
        if any(not isinstance(handler, TaskLogs) for handler in logger.handlers):
            return True
        logger = logger.parent
    return False


class NatsTransport:
    def __init__(
        self,
        options: NatsOptions,
        worker: wire.WorkerRegistration,
        runners: "list[Runner | FunctionRunner]",
        publish_logs: bool = False,
        registrations: Registrations | None = None,
    ) -> None:
        self._registrations = registrations or Registrations()
        self._publish_logs = publish_logs
        self._options, self._worker, self._runners = options, worker, runners
        self._shared: list[TaskQueue] = []
        self._batches: list[BatchQueue] = []  # each opens itself when it is needed
        self._large: dict[str, LargeTaskQueue] = {}  # those that are not opened yet, by their ordinary queue
        self._chainable: dict[str, tuple[Runner, TaskQueue]] = {}  # by task type
        self._sticky: StickyQueues | None = None
        self._isolation = Isolation(self._drain, self._pull)
        self._cleanup = contextlib.AsyncExitStack()

    async def start(self) -> None:
        connection = await self._connect()
        self._cleanup.push_async_callback(connection.close)
        if self._publish_logs:
            self._cleanup.callback(TaskLogs(connection, self._worker.worker_id).detach)
        store = Store(connection, await _unless_refused(lambda: read_layout(connection)))
        self._cleanup.callback(store.publisher.close)
        self._cleanup.push_async_callback(worker_directory.deregister, store, self._worker.worker_id)
        in_flight = InFlightTasks(store, self._worker.worker_id)
        self._cleanup.push_async_callback(in_flight.close, _FLUSH_SECONDS_MAX)
        own: dict[str, TaskQueue] = {}
        functions = [runner for runner in self._runners if not isinstance(runner, Runner)]
        for runner in self._runners:
            if isinstance(runner, Runner):
                self._connect_runner(in_flight, runner, own)
        in_flight.reserve = self._reserve
        if own:
            self._sticky = StickyQueues(in_flight, list(own.values()))
        role: Literal["functions", "worker"] = "functions" if self._registrations.workflows else "worker"
        queues = [subjects.task_queue(each.handler.task_type, each.handler.group) for each in self._runners]
        await _unless_refused(lambda: probes.require_permissions(connection, role, queues))
        if functions:
            await self._connect_functions(in_flight, functions)
        for queue in self._queues:
            await _unless_refused(queue.open)
        await _unless_refused(lambda: self._registrations.send(store))
        in_flight.spawn(self._stay_registered(store, await worker_directory.register(store, self._worker)))
        self._pull()
        LargeTaskWatch(in_flight, self._open_large)
        for batch_queue in self._batches:
            batch_queue.listen()
        optional = (*_ALSO_POLLED, *map(batches.offer, queues))
        await _unless_refused(lambda: connection.confirm_subscriptions(optional=optional))

    async def stop_taking(self) -> None:
        self._isolation.close()
        self._large.clear()
        await asyncio.gather(*(queue.close() for queue in (*self._queues, *self._batches)))

    async def close(self) -> None:
        if self._sticky is not None:
            await self._sticky.delete_consumer()
        await self._cleanup.aclose()

    @property
    def _queues(self) -> list[DurableConsumer]:
        return [*self._shared, self._sticky] if self._sticky else [*self._shared]

    async def _connect(self) -> Connection:
        name = self._worker.worker_id
        try:
            return await Connection.open(self._options, name, connect_timeout=0)
        except Unavailable:
            # Only a refusal ends the second try, and at once: then there is nothing to announce.
            notice = asyncio.get_running_loop().call_later(
                1, log.warning, "waiting for NATS at %s", self._options.public_url
            )
        try:
            return await Connection.open(self._options, name, connect_timeout=math.inf)
        finally:
            notice.cancel()

    def _connect_runner(self, in_flight: InFlightTasks, runner: Runner, own: dict[str, TaskQueue]) -> None:
        handler = runner.handler
        isolation = self._isolation

        def capacity() -> int:
            return 0 if isolation.active else runner.capacity()

        admit = partial(isolation.admit, runner.accept)
        queues = [TaskQueue(in_flight, handler.task_type, admit, capacity, group=handler.group)]
        large = LargeTaskQueue(in_flight, handler.task_type, admit, capacity, group=handler.group)
        self._large[large.name] = large
        large.on_opened = partial(_pull_on_capacity, runner, large)

        def sticky_capacity() -> int:
            # No one else can run these, so a few may wait here. A busy worker so keeps a pull open or
            # acks going, without which its consumer would expire and the engine take it for dead.
            return max(_STICKY_WAITING_MAX - len(runner.sticky), 0)

        if handler.task_type not in own:
            own[handler.task_type] = TaskQueue(
                in_flight, handler.task_type, runner.accept_sticky, sticky_capacity, sticky=True
            )
            queues.append(own[handler.task_type])
            own[subjects.LARGE + handler.task_type] = own_large = LargeTaskQueue(
                in_flight, handler.task_type, runner.accept_sticky, sticky_capacity, sticky=True
            )
            own_large.on_opened = partial(_pull_on_capacity, runner, own_large)
        runner.on_capacity = [queue.pull for queue in queues]
        self._shared.append(queues[0])
        self._batches.append(BatchQueue(queues[0], admit, capacity, runner))
        if not handler.group:
            self._chainable[handler.task_type] = runner, queues[0]

    def _reserve(self, task_type: str, after: str) -> Runner | None:
        """A chain does not jump another type's queue."""
        if task_type not in self._chainable or self._isolation.active:
            return None
        runner, queue = self._chainable[task_type]
        keeps_slot = task_type == after
        return runner if (keeps_slot or not queue.backlog) and runner.reserve(keeps_slot=keeps_slot) else None

    async def _connect_functions(self, in_flight: InFlightTasks, runners: "list[FunctionRunner]") -> None:
        from dagnats.worker.functions.nats_logs import NatsLogs

        store, isolation = in_flight.store, self._isolation
        await _unless_refused(store.clock.start)
        self._cleanup.callback(store.clock.stop)
        self._cleanup.push_async_callback(
            lambda: asyncio.gather(*(runner.close(_FLUSH_SECONDS_MAX) for runner in runners))
        )
        logs = NatsLogs(store)

        def connect(runner: "FunctionRunner") -> None:
            def admit(delivery: TaskDelivery) -> None:
                if delivery.is_repeat:  # it will not run
                    runner.accept(delivery)
                else:
                    delivery.lost_deliveries = runner.lost_before(delivery.task)
                    isolation.admit(runner.accept, delivery)

            queue = TaskQueue(
                in_flight,
                runner.handler.task_type,
                admit,
                lambda: 0 if isolation.active else runner.capacity(),
            )
            runner.logs, runner.on_capacity = logs, [queue.pull]
            logs.listen(runner.handler.task_type, runner.on_news)
            self._shared.append(queue)

        for runner in runners:
            connect(runner)
        await _unless_refused(logs.confirm_listening)

    def _open_large(self, queue: str) -> None:
        for name in serving(queue):
            if large := self._large.pop(name, None):
                self._shared.append(large)
                large.open_soon()

    def _pull(self) -> None:
        for queue in (*self._queues, *self._batches):
            queue.pull()

    async def _drain(self, isolated: TaskDelivery) -> None:
        """Sticky tasks go on: no other worker could take them."""
        await asyncio.gather(*(queue.rest() for queue in (*self._shared, *self._batches)))
        in_flight = isolated.queue.in_flight
        await until(lambda: isolated.resolved or len(in_flight.held) == 1)
        await in_flight.flush_acks()
        # That wait can outlast a whole saga, whose undoing a second run would then undo.
        with contextlib.suppress(Unavailable):
            if await isolated.has_logged_output():
                isolated.ack_without_result()

    async def _stay_registered(self, store: Store, revision: int) -> None:
        while True:
            await asyncio.sleep(worker_directory.REFRESH_INTERVAL if revision else _REGISTER_AGAIN_SECONDS)
            revision = await worker_directory.register(store, self._worker)


def _pull_on_capacity(runner: Runner, queue: TaskQueue) -> None:
    runner.on_capacity.append(queue.pull)


async def _unless_refused(action: Callable[[], Awaitable[_T]]) -> _T:
    """As `retry_while_unavailable`, but a refusal, which only a person can lift, ends the start."""
    backoff = Backoff(log)
    while True:
        try:
            return await action()
        except Refused:
            raise
        except Unavailable as error:
            await backoff.wait("cannot start the worker", error)
