"""Waiting for runs to end. The engine pushes each ending; reading the run covers a push that was lost."""

import asyncio
import contextlib
import logging
import math
from weakref import WeakValueDictionary

from dagnats.client.reading import Reader, require_run_id
from dagnats.core import state
from dagnats.core.state import Run
from dagnats.core.tracebacks import run_traceback
from dagnats.errors import RunFailed, Unavailable
from dagnats.jetstream.api import is_permanent
from dagnats.jetstream.connection import Connection, Subscription
from dagnats.jetstream.message import Message
from dagnats.protocol import names, subjects, values, wire
from dagnats.runtime.retry import Backoff

log = logging.getLogger(__name__)

_POLL_SECONDS_MIN = 5.0
_POLL_SECONDS_MAX = 60.0
_POLL_SECONDS_WHILE_UNAVAILABLE = 1.0
_CONCURRENT_READS = 32


class Ending:
    """What has been heard of one run's end. It lives as long as the handle or the call that holds it."""

    __slots__ = ("__weakref__", "must_read", "output", "run_id", "sleepers")

    def __init__(self, run_id: str) -> None:
        self.run_id = run_id
        self.output: bytes | None = None  # set once the run has completed
        self.must_read = False
        self.sleepers: list[asyncio.Future[None]] = []

    def on_message(self, message: Message) -> None:
        with contextlib.suppress(wire.Unreadable):
            ended = wire.decode(wire.RUN_ENDED, message.data)
            # Only completion is final: a failed run may have been resumed by the time anyone asks.
            if ended.status == state.COMPLETED and not ended.truncated:
                self.output = bytes(ended.output)
            elif ended.output_ref is not None:
                self.output = values.stand_in(ended.output_ref)
        self.wake()

    def wake(self) -> None:
        self.must_read = True
        for sleeper in self.sleepers:
            _release(sleeper)

    async def sleep(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        sleeper: asyncio.Future[None] = loop.create_future()
        self.sleepers.append(sleeper)
        timer = loop.call_later(seconds, _release, sleeper)
        try:
            await sleeper
        finally:
            timer.cancel()
            self.sleepers.remove(sleeper)


def _release(sleeper: asyncio.Future[None]) -> None:
    if not sleeper.done():
        sleeper.set_result(None)


class Waiter:
    def __init__(self, connection: Connection, reader: Reader) -> None:
        self._connection, self._reader = connection, reader
        self.listener = names.new_id()[:16]
        self._subscription: Subscription | None = None
        self._expected: WeakValueDictionary[str, Ending] = WeakValueDictionary()
        self._watched: set[Ending] = set()
        self._reads = asyncio.Semaphore(_CONCURRENT_READS)
        self._backoff = Backoff(log)
        self.closed = False
        connection.on_reconnect(self._wake_all)

    def close(self) -> None:
        """Whoever is waiting gets Unavailable."""
        self.closed = True
        self._wake_all()

    def expect(self, run_id: str) -> Ending:
        """Call this before sending a start that names our `listener`."""
        if self._subscription is None:
            self._subscription = self._connection.subscribe(
                subjects.run_ended(self.listener, "*"), self._on_run_ended
            )
        ending = self._expected[run_id] = Ending(run_id)
        return ending

    async def output(self, run_id: str, timeout: float | None, expected: Ending | None = None) -> bytes:
        """The output of the run once it has completed. Raises RunFailed, TimeoutError or NotFound."""
        if expected is None:
            run = await self.finished(run_id, timeout)
        else:
            found = await self._wait(expected, timeout)
            if expected.output is not None:
                output = expected.output
                return await self._reader.values.get(output) if values.is_stored(output) else output
            run = found or await self._reader.get(run_id)
        if not run.finished:
            raise TimeoutError(f"run {run_id} is still {run.status} after {timeout:g} s")
        if run.status != state.COMPLETED:
            raise RunFailed(run_id, run.status, run.error, run_traceback(run))
        return await self._reader.output(run)

    async def finished(self, run_id: str, timeout: float | None = None) -> Run:
        """The run once it has finished, or as it is after `timeout` seconds. Raises NotFound."""
        require_run_id(run_id)
        ending = Ending(run_id)
        ending.must_read = True
        subscription = self._connection.subscribe(subjects.run_ended("*", run_id), lambda _: ending.wake())
        self._watched.add(ending)
        try:
            return await self._wait(ending, timeout) or await self._reader.get(run_id)
        finally:
            self._watched.remove(ending)
            subscription.cancel()

    async def _wait(self, ending: Ending, timeout: float | None) -> Run | None:
        """The finished run, or None if its output was pushed or the time is up."""
        clock = asyncio.get_running_loop().time
        deadline = math.inf if timeout is None else clock() + timeout
        pause = _POLL_SECONDS_MIN
        while ending.output is None:
            if self.closed:
                raise Unavailable("the client was closed")
            if ending.must_read:
                ending.must_read = False
                try:
                    async with self._reads:
                        run = await self._reader.get(ending.run_id)
                except Unavailable as error:
                    if is_permanent(error):
                        ending.wake()
                        raise
                    self._backoff.failed(f"cannot read run {ending.run_id}", error)
                    pause = _POLL_SECONDS_WHILE_UNAVAILABLE
                except BaseException:
                    ending.wake()
                    raise
                else:
                    if run.finished:
                        ending.wake()  # no further push will come, for this caller or any other
                        return run
            if (left := deadline - clock()) <= 0:
                break
            if not ending.must_read:
                await ending.sleep(min(pause, left))
                if not ending.must_read and clock() < deadline:
                    async with self._reads:
                        # A large fan-out holds back a run's first snapshot, and its log is the longest.
                        if await self._reader.may_have_ended(
                            ending.run_id, if_unsaved=pause > 2 * _POLL_SECONDS_MIN
                        ):
                            ending.must_read = True
                pause = min(2 * pause, _POLL_SECONDS_MAX)
        return None

    def _on_run_ended(self, message: Message) -> None:
        if ending := self._expected.get(message.subject.rpartition(".")[2]):
            ending.on_message(message)

    def _wake_all(self) -> None:
        for ending in [*self._expected.values(), *self._watched]:
            ending.wake()
