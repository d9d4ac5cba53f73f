"""Sending tasks and waiting for their results.

A result is received as it is published. One that was published while we were not listening is read from
the stream.
"""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from dagnats.dispatch import layout
from dagnats.dispatch.envelopes import Message, Result, Status, now, read_fields
from dagnats.dispatch.errors import InvalidMessage, Timeout
from dagnats.errors import Closed, Conflict, DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message as NatsMessage
from dagnats.jetstream.message import expect_header
from dagnats.jetstream.publisher import Publisher
from dagnats.store.lazy_connection import store_timeout

log = logging.getLogger("dagnats.dispatch")

_LOOK_UPS_AT_ONCE = 64
_LOOK_UP_AGAIN_SECONDS = 0.5
_POLL_SECONDS = 5.0
_ONLY_ONCE = expect_header(0)


class Future:
    """A task's result, now or later. `Dispatcher.start` and `Dispatcher.future` make these."""

    __slots__ = ("_after_seq", "_ended", "_id", "_references", "_result", "_waiters")

    def __init__(self, task_id: str) -> None:
        self._id = task_id
        self._result: Result | None = None
        self._ended = False
        self._waiters: tuple[asyncio.Future[None], ...] = ()  # far lighter than an Event
        self._references = 0
        self._after_seq: int | None = None  # a stored result counts if it is later. None: not sent yet

    @property
    def id(self) -> str:
        return self._id

    def done(self) -> bool:
        """Whether the result has arrived."""
        return self._result is not None

    async def wait(self, timeout: float | None = None) -> Result:
        """The result, whatever its status, and the same one every time. Raises Timeout or Closed."""
        if not self._ended:
            woken = self._add_waiter()
            if timeout is None:
                await woken
            else:
                try:
                    await asyncio.wait_for(woken, timeout)
                except TimeoutError:
                    raise no_result(self._id, timeout) from None
        if self._result is None:
            raise Closed(f"the dispatcher was closed before task {self._id} had a result")
        return self._result

    def _add_waiter(self) -> asyncio.Future[None]:
        woken: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiters = (woken, *[other for other in self._waiters if not other.done()])
        return woken

    def _end(self) -> None:
        self._ended = True
        waiters, self._waiters = self._waiters, ()
        for woken in waiters:
            if not woken.done():
                woken.set_result(None)


def _is_envelope(data: bytes) -> bool:
    try:
        read_fields(data)
    except InvalidMessage:
        return False
    return True


def no_result(task_id: str, timeout: float) -> Timeout:
    return Timeout(f"no result for task {task_id} within {timeout:g} s")


class Futures:
    """Those that have no result yet. `subject` covers all their results.

    What is no envelope of a version that we know is skipped, or with `strict` fails its task.
    """

    def __init__(
        self, connect: Callable[[], Awaitable[Publisher]], subject: str, *, strict: bool = False
    ) -> None:
        self._strict = strict
        self.open: dict[str, Future] = {}  # by the subject of the result
        self._connect, self._subject = connect, subject
        self._publisher: Publisher | None = None
        self._to_look_up: dict[
            Future, None
        ] = {}  # their results may have been published while we were not subscribed
        self._look_up_due = asyncio.Event()
        self._look_up_task: asyncio.Task[None] | None = None
        self._closed = False
        self._cleanups: list[Callable[[], None]] = []

    async def listen(self) -> Publisher:
        publisher = await self._connect()
        if self._closed:
            raise Closed("this dispatcher is closed")
        if self._publisher is None:
            self._publisher = publisher
            self._cleanups += (
                publisher.connection.subscribe(self._subject, self._on_result).cancel,
                publisher.connection.on_reconnect(lambda: self._queue_look_up(*self.open.values())),
            )
            self._start_look_ups()
        return publisher

    async def start(self, capability: str, message: Message) -> Future:
        layout.require_capability(capability)
        if not isinstance(message, Message):
            raise InvalidMessage(f"a task must be a Message, not {type(message).__name__}")
        layout.require_task_id(message.id)  # the copy below would get a new one
        data = replace(message, submitted_at=now()).to_json()
        publisher = self._publisher or await self.listen()
        future = self._acquire(message.id)  # first, since the result may come before the server's answer
        subject = layout.task_subject(capability, future.id)
        try:
            seq = await publisher.store(subject, data, _ONLY_ONCE, timeout=store_timeout(publisher))
            if future._after_seq is None:
                future._after_seq = seq
        except Conflict:  # it was sent before
            self._look_up_earlier(future)
        except BaseException as error:
            self.release(future)
            if self._closed and isinstance(error, Unavailable):
                raise Closed(f"the dispatcher was closed while it sent task {future.id}") from None
            raise
        return future

    def of_earlier(self, task_id: str) -> Future:
        future = self._acquire(task_id)
        self._start_look_ups()
        self._look_up_earlier(future)
        return future

    def release(self, future: Future) -> None:
        """One of those who were given it has lost interest."""
        future._references -= 1
        if not future._references:
            self._end(future)

    async def all_ended(self) -> None:
        while waiting := list(self.open.values()):
            for future in waiting:
                if not future._ended:
                    await future._add_waiter()

    def close(self) -> None:
        self._publisher, self._closed = None, True
        if self._look_up_task:
            self._look_up_task.cancel()
        while self._cleanups:
            self._cleanups.pop()()
        for future in list(self.open.values()):
            self._end(future)

    def _acquire(self, task_id: str) -> Future:
        subject = layout.result_subject(task_id)
        future = self.open.get(subject)
        if future is None:
            future = self.open[subject] = Future(task_id)
        future._references += 1
        return future

    def _end(self, future: Future) -> None:
        if not future._ended:
            future._end()
            del self.open[layout.result_subject(future._id)]
            self._to_look_up.pop(future, None)

    def _on_result(self, message: NatsMessage) -> None:
        if future := self.open.get(message.subject):
            try:
                future._result = Result.from_json(message.data)
            except InvalidMessage as error:
                if not (self._strict or _is_envelope(message.data)):
                    log.warning("skipped a result of task %s: %s", future.id, error)
                    return
                cause = f"the result is unreadable: {error}"
                future._result = Result(future.id, status=Status.FAILED, error=cause)
            self._end(future)

    def _look_up_earlier(self, future: Future) -> None:
        future._after_seq = future._after_seq or 0
        self._queue_look_up(future)
        # Twice: the result may have been published just before we listened, and not be stored yet.
        asyncio.get_running_loop().call_later(_LOOK_UP_AGAIN_SECONDS, self._queue_look_up, future)

    def _queue_look_up(self, *futures: Future) -> None:
        self._to_look_up.update((future, None) for future in futures if not future._ended)
        self._look_up_due.set()

    def _start_look_ups(self) -> None:
        if self._look_up_task is None:
            self._look_up_task = asyncio.create_task(self._run_look_ups(), name="look up results")

    async def _run_look_ups(self) -> None:
        last_error = ""
        while True:
            if not self._to_look_up:
                await self._wait_for_look_ups()
                continue
            try:
                connection = (await self.listen()).connection
                batch = list(itertools.islice(self._to_look_up, _LOOK_UPS_AT_ONCE))
                if all(await asyncio.gather(*(self._look_up(connection, future) for future in batch))):
                    continue
            except DagNatsError as error:
                if str(error) != last_error:
                    log.warning("cannot look for results: %s", error)
                last_error = str(error)
            await asyncio.sleep(_LOOK_UP_AGAIN_SECONDS)

    async def _wait_for_look_ups(self) -> None:
        """In a cluster a result can go missing between two servers, so all get looked up in turn."""
        self._look_up_due.clear()
        try:
            async with asyncio.timeout(_POLL_SECONDS):
                await self._look_up_due.wait()
        except TimeoutError:
            for subject in list(itertools.islice(self.open, _LOOK_UPS_AT_ONCE)):
                future = self.open[subject] = self.open.pop(subject)
                self._queue_look_up(future)

    async def _look_up(self, connection: Connection, future: Future) -> bool:
        """Whether NATS answered."""
        self._to_look_up.pop(future, None)
        try:
            subject = layout.result_subject(future.id)
            stored = await api.get_message(connection, layout.STREAM, last_by_subj=subject)
        except Unavailable as error:
            self._queue_look_up(future)
            if isinstance(error, api.ApiError):  # worth a line in the log, unlike a lost connection
                raise
            return False
        if stored is None:
            return True
        if future._after_seq is None:
            self._queue_look_up(future)
            return False
        if stored.seq > future._after_seq:
            future._after_seq = stored.seq  # so that one that cannot be read is logged only once
            self._on_result(stored.message)
        return True
