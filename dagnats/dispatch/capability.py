"""One capability of a worker: from a delivered task, through its attempts, to a stored result."""

import asyncio
import contextlib
import inspect
import logging
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec.structs import replace

from dagnats.dispatch import layout
from dagnats.dispatch.envelopes import Message, Result, Status, convert, now, read_fields
from dagnats.dispatch.errors import InvalidMessage, NewerVersion
from dagnats.errors import DagNatsError, InvalidInput, PermanentError, RetryAfter
from dagnats.jetstream import api
from dagnats.jetstream.message import id_header
from dagnats.jetstream.publisher import OnStored, Publisher
from dagnats.jetstream.work_queue import Taken, WorkQueue
from dagnats.protocol import names
from dagnats.runtime import exits, forks
from dagnats.runtime.retry import Backoff, retry_while_unavailable
from dagnats.worker.threads import Threads

log = logging.getLogger("dagnats.dispatch")

Handler = Callable[[Message], Any]

_UNSTORED_RESULTS_MAX = 1024
_RETRY_DELAY_SECONDS_MIN = 0.1
_RETRY_DELAY_SECONDS_MAX = 10.0
_MAX_ERROR_CHARACTERS = 4000
_ABANDON_AFTER_SECONDS = 2.0  # for a thread that timed out to return in, before another call gets its slot
_MAX_ABANDONED = 8  # or the handler's concurrency, if that is more


class Capability:
    def __init__(
        self, publisher: Publisher, name: str, handler: Handler, agent: str, concurrency: int, timeout: float
    ) -> None:
        self.work_queue = WorkQueue(
            publisher, layout.source_of(name), self._take, concurrency, _UNSTORED_RESULTS_MAX
        )
        self._publisher, self._name, self._agent, self._timeout = publisher, name, agent, timeout
        self._subject_stem = layout.task_subject(name, "")[:-1]
        is_async = any(map(inspect.iscoroutinefunction, (handler, type(handler).__call__)))
        self._plain = None if is_async else _PlainHandler(handler, name, concurrency)
        self._handler = self._plain or handler
        exits.contain(asyncio.get_running_loop())

    async def abort(self) -> None:
        try:
            await self.work_queue.abort()
        finally:
            if self._plain:
                self._plain.threads.close()

    async def _take(self, taken: Taken) -> None:
        subject = taken.message.subject
        if subject.rpartition(".")[0] != self._subject_stem:
            log.warning("left %r alone: the consumer of %s has too wide a filter", subject, self._name)
            taken.let_go()
            return
        try:
            fields = read_fields(taken.message.data)
        except InvalidMessage as error:
            log.warning("skipped the task on %r: %s", subject, error)
            task_id = subject.rpartition(".")[2]
            if isinstance(error, NewerVersion) or not names.is_outside_id(task_id):
                taken.ack()
            else:
                self._finish(taken, Message(task_id, attempt=1), _failure(f"the task is unreadable: {error}"))
            return
        try:
            message = convert(fields, Message)
        except InvalidMessage as error:
            log.warning("task %s failed: %s", fields["id"], error)
            self._finish(taken, Message(fields["id"], attempt=1), _failure(str(error)))
            return
        message.attempt = max(message.attempt, 1) + taken.number - 1
        if taken.number > 1 and await self._has_result(message.id, taken.seq):
            taken.ack()
        elif taken.is_spent:
            message.attempt -= 1
            self._finish(taken, message, _failure(f"its worker died or hung {taken.number - 1} times"))
        else:
            await self._attempt_all(taken, message, fields)

    async def _has_result(self, task_id: str, task_seq: int) -> bool:
        connection, subject = self._publisher.connection, layout.result_subject(task_id)
        stored = await retry_while_unavailable(
            lambda: api.get_message(connection, layout.STREAM, last_by_subj=subject),
            f"cannot look for the result of task {task_id}",
            Backoff(log),
        )
        return stored is not None and stored.seq > task_seq

    async def _attempt_all(self, taken: Taken, message: Message, fields: dict[str, Any]) -> None:
        """Retries stay in this worker, since the consumer's few deliveries are for workers that die."""
        exits.in_handler.set(True)
        wait = _RETRY_DELAY_SECONDS_MIN
        while True:
            started = time.monotonic()
            result, retry_after = await self._attempt(message, fields, wait)
            if retry_after is None or message.attempt >= message.max_attempts:
                self._finish(taken, message, result, round((time.monotonic() - started) * 1000))
                return
            await asyncio.sleep(retry_after)
            wait = min(2 * wait, _RETRY_DELAY_SECONDS_MAX)
            message.attempt += 1

    async def _attempt(
        self, message: Message, fields: dict[str, Any], wait: float
    ) -> tuple[Result, float | None]:
        """The result, and how long to wait before trying again if that could help."""
        seconds = message.timeout or self._timeout
        own = convert(fields, Message)  # what a handler does to it reaches no retry and no result
        own.attempt = message.attempt
        if self._plain:
            await self._plain.reserve_thread()
        limit = asyncio.timeout(seconds) if seconds else None
        try:
            if limit is None:
                value = await self._handler(own)
            else:
                async with limit:
                    value = await self._handler(own)
            if not (limit and limit.expired()):
                return (value if isinstance(value, Result) else Result(outputs=value)), None
        except (Exception, SystemExit, BaseExceptionGroup, asyncio.CancelledError) as error:
            if exits.is_from_signal(error):
                raise
            if self.work_queue.aborted:
                raise asyncio.CancelledError from None
            if not (limit and limit.expired()):
                meant = isinstance(error, PermanentError | RetryAfter)
                log.warning(
                    "task %s failed on attempt %d: %r", message.id, message.attempt, error, exc_info=not meant
                )
                result = _failure(str(error) or type(error).__name__)
                if isinstance(error, PermanentError):
                    return result, None
                return result, error.seconds if isinstance(error, RetryAfter) else wait
        log.warning("task %s timed out on attempt %d", message.id, message.attempt)
        return Result(status=Status.TIMEOUT, error=f"timed out after {seconds:g} s"), wait

    def _finish(self, taken: Taken, message: Message, result: Result, duration: int = 0) -> None:
        """The task is acked only when its result is stored."""
        if taken.settled:  # it was put back at a shutdown, and its handler would not stop
            return
        taken.settled = True
        try:
            self._send(taken, message, result, duration, partial(self._on_stored, taken, message))
        except InvalidInput as error:
            self._on_stored(taken, message, error)

    def _on_stored(self, taken: Taken, message: Message, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            taken.ack()
            return
        log.warning("task %s failed: its result cannot be sent: %s", message.id, outcome)
        bare = Message(message.id, attempt=message.attempt)
        failure = _failure(f"the result cannot be sent: {outcome}")
        try:
            self._send(taken, bare, failure, 0, partial(self._on_failure_stored, taken, message))
        except InvalidInput as error:
            self._on_failure_stored(taken, message, error)

    def _on_failure_stored(self, taken: Taken, message: Message, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            taken.ack()
        else:
            log.error("task %s is left unacked, since no result can be stored: %s", message.id, outcome)
            taken.let_go()

    def _send(self, taken: Taken, message: Message, result: Result, duration: int, then: OnStored) -> None:
        data = replace(
            result,
            id=message.id,
            correlation_id=message.correlation_id,
            agent=result.agent or self._agent,
            attempt=message.attempt,
            duration=duration,
            completed_at=now(),
        ).to_json()
        self._publisher.send(
            layout.result_subject(message.id), data, id_header(f"dagnats.done.{taken.seq}"), then
        )


def _failure(error: str) -> Result:
    text = error[:_MAX_ERROR_CHARACTERS].encode(errors="backslashreplace").decode()
    return Result(status=Status.FAILED, error=text)


class _PlainHandler:
    """Calls a function in a thread. One that has timed out cannot be stopped, only abandoned."""

    def __init__(self, function: Handler, name: str, concurrency: int) -> None:
        self.threads = Threads(f"dagnats-{name}")
        self._function, self._concurrency = function, concurrency
        self._free = asyncio.Semaphore(concurrency)
        self._busy = 0
        self._overdue = 0  # threads that run on long after their timeout

    @property
    def _abandoned(self) -> int:
        """So many of the overdue threads hold no slot."""
        return min(self._overdue, max(self._concurrency, _MAX_ABANDONED))

    async def reserve_thread(self) -> None:
        """Before each call, and outside its timeout: a task must not time out for those before it."""
        await self._free.acquire()

    async def __call__(self, message: Message) -> Any:
        loop = asyncio.get_running_loop()
        outcome: asyncio.Future[tuple[Any, BaseException | None]] = loop.create_future()

        pid, running, overdue = os.getpid(), True, False

        def abandon() -> None:
            nonlocal overdue
            if running:
                overdue = True
                self._add_overdue(message)

        def finish(value: Any, error: BaseException | None) -> None:
            nonlocal running
            running, abandoned = False, self._abandoned
            self._busy -= 1
            self._overdue -= overdue
            if self._abandoned == abandoned:
                self._free.release()
            if not outcome.done():
                outcome.set_result((value, error))

        def call() -> None:
            try:
                then = partial(finish, self._function(message), None)
            except BaseException as error:
                then = partial(finish, None, error)
            if os.getpid() != pid:
                forks.end_process(then.args[1])
            with contextlib.suppress(RuntimeError):  # the loop is gone
                loop.call_soon_threadsafe(then)

        self._busy += 1
        self.threads.run(call, self._busy)
        try:
            value, error = await outcome
        except asyncio.CancelledError:
            loop.call_later(_ABANDON_AFTER_SECONDS, abandon)
            raise
        if error is not None:
            raise error
        return await value if inspect.isawaitable(value) else value  # a lambda around an async function

    def _add_overdue(self, message: Message) -> None:
        self._overdue += 1
        if self._overdue == self._abandoned:
            log.warning("the handler of task %s has not returned: another task gets its slot", message.id)
            self._free.release()
        else:
            log.error(
                "the handler of task %s has not returned. Nor have %d before it, so it keeps its slot: "
                "restart this worker, and give what the handler waits for a timeout",
                message.id,
                self._abandoned,
            )
