"""A node's index of runs: a cache in SQLite, which answers lists, counts and where a run is archived."""

import asyncio
import contextlib
import logging
import sqlite3
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NoReturn

import msgspec

from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream.connection import NatsOptions, Subscription
from dagnats.jetstream.message import Message
from dagnats.protocol.times import parse_time
from dagnats.runtime.retry import Backoff
from dagnats.runtime.ticks import until_tick
from dagnats.server.index import reading, tables
from dagnats.server.index.feeds import ArchiveFeed, SnapshotFeed
from dagnats.server.index.session import Session
from dagnats.store.run_index import MAX_PAGE
from dagnats.store.run_queries import LOCATE, PROGRESS, QUERY, Answer, Query, unsaved_runs
from dagnats.store.store import Store

log = logging.getLogger(__name__)

FILE_NAME = "index.sqlite"
_POLL_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 60.0
_MAX_QUESTIONS = 4096
_MAX_LABELS = 64
_NOT_READY = "catching up"
_QUERY = msgspec.json.Decoder(Query)


async def serve_index(nats: NatsOptions, folder: Path | None) -> NoReturn:
    """Until it is cancelled. No failure ends it, since the process has work that matters more."""
    with contextlib.ExitStack() as stack:
        if folder is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dagnats-index-")))
        path, pause, clock = folder / FILE_NAME, 0.0, asyncio.get_running_loop().time
        while True:
            began = clock()
            try:
                await _serve_file(nats, path)
            except DagNatsError as error:
                log.warning("the index cannot start: %s", error)
            except Exception as error:
                is_expected = isinstance(error, sqlite3.Error | OSError)
                log.warning("making the index %s anew: %s", path, error, exc_info=not is_expected)
                with contextlib.suppress(OSError):
                    tables.remove(path)
            pause = 0 if clock() - began > _LONGEST_PAUSE_SECONDS else pause
            await asyncio.sleep(pause)
            pause = min(2 * pause + 0.5, _LONGEST_PAUSE_SECONDS)


async def _serve_file(nats: NatsOptions, path: Path) -> None:
    async with contextlib.AsyncExitStack() as stack:
        store = await Store.open(nats, "dagnats-index", connect_timeout=30)
        stack.push_async_callback(store.close)
        if not path.exists():
            tables.remove(path)  # a log that it left would be taken for the new file's
        writer, reader = Session(path), Session(path)
        stack.push_async_callback(writer.close)
        stack.push_async_callback(reader.close)
        await _Service(store, path, writer, reader).run()


class _Service:
    def __init__(self, store: Store, path: Path, writer: Session, reader: Session) -> None:
        self._store, self._path, self._writer, self._reader = store, path, writer, reader
        self._archive = ArchiveFeed(store, writer, self._listen)
        self._snapshots = SnapshotFeed(store, writer, self._listen, self._archive)
        self._subscriptions: dict[str, Subscription] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._failure: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._trouble = "being checked"

    async def run(self) -> NoReturn:
        connection, backoff = self._store.connection, Backoff(log)
        connection.on_reconnect(self._archive.doubt)
        connection.on_reconnect(self._snapshots.doubt)
        connection.subscribe(PROGRESS, self._tell_progress)
        try:
            await self._writer.prepare()
            self._trouble = ""
            while not self._failure.done():
                if not self._path.exists():
                    raise FileNotFoundError("it was deleted")
                try:
                    await self._catch_up()
                    backoff.reset()
                    self._trouble = ""
                except Unavailable as error:
                    self._trouble = f"held up ({error})"
                    if connection.connected:
                        backoff.failed("the index cannot catch up", error)
                await self._writer.empty_log_if_idle()
                await asyncio.wait((self._failure,), timeout=until_tick(_POLL_SECONDS))
            raise self._failure.result()
        finally:
            for subscription in self._subscriptions.values():
                subscription.cancel()
            for task in self._tasks:
                task.cancel()

    async def _catch_up(self) -> None:
        await self._archive.catch_up()
        await self._snapshots.catch_up()

    def _listen(self) -> None:
        """An index that is not ready leaves the questions to another node's, or to the asker's own scan."""
        can_locate = self._archive.is_ready
        for subject, is_ready in ((LOCATE, can_locate), (QUERY, can_locate and self._snapshots.is_ready)):
            if is_ready and subject not in self._subscriptions:
                self._subscriptions[subject] = self._store.connection.subscribe(subject, self._take, "index")
            elif not is_ready and subject in self._subscriptions:
                self._subscriptions.pop(subject).cancel()

    def _tell_progress(self, request: Message) -> None:
        self._reply(request, Answer(self._trouble, behind=self._archive.behind + self._snapshots.behind))

    def _take(self, request: Message) -> None:
        if len(self._tasks) >= _MAX_QUESTIONS:
            self._reply(request, Answer("busy"))
            return
        find = self._locate if request.subject == LOCATE else self._query
        task = asyncio.create_task(self._answer(request, find), name="answer from the index")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _answer(self, request: Message, find: Callable[[bytes], Awaitable[Answer]]) -> None:
        answer = Answer(_NOT_READY)
        try:
            answer = await find(request.data)
            answer.damaged = sorted(self._archive.damaged)[:10]
        except DagNatsError:
            pass
        except Exception as error:
            if not self._failure.done():
                self._failure.set_result(error)
        finally:
            self._reply(request, answer)

    async def _locate(self, data: bytes) -> Answer:
        await self._archive.catch_up()
        return Answer(segment=await self._writer.run(reading.locate, data.decode(errors="replace")))

    async def _query(self, data: bytes) -> Answer:
        try:
            query = _QUERY.decode(data)
            if query.below:
                parse_time(query.below[0])
        except (ValueError, RecursionError) as error:
            return Answer(f"unreadable: {error}"[:200])
        if not 0 <= query.limit <= MAX_PAGE + 1 or len(query.wanted.labels) > _MAX_LABELS:
            return Answer("too large")
        unsaved = await unsaved_runs(self._store)
        await self._catch_up()
        rereads = self._snapshots.rereads
        if query.limit:
            runs = await self._reader.run(reading.newest, query.wanted, query.limit, query.below, unsaved)
            answer = Answer(runs=runs)
        else:
            answer = Answer(count=await self._reader.run(reading.count, query.wanted, unsaved))
        is_whole = self._snapshots.is_ready and self._snapshots.rereads == rereads
        return answer if is_whole else Answer(_NOT_READY)

    def _reply(self, request: Message, answer: Answer) -> None:
        connection = self._store.connection
        while not connection.fits(data := msgspec.json.encode(answer)):
            if len(answer.runs) < 2:
                answer = Answer("too large")
            else:
                answer.runs, answer.is_cut = answer.runs[: len(answer.runs) // 2], True
        if request.reply:
            with contextlib.suppress(Unavailable):
                connection.publish(request.reply, data)
