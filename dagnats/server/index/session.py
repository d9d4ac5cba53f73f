"""SQLite's work, kept off the event loop."""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from dagnats.server.index import tables

_P = ParamSpec("_P")
_T = TypeVar("_T")


class Session:
    """A connection with a thread of its own."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._thread = ThreadPoolExecutor(1, "index")
        self._db: sqlite3.Connection | None = None
        self._changes = 0

    async def prepare(self) -> None:
        await asyncio.wrap_future(self._thread.submit(lambda: tables.prepare(self._connected())))

    async def run(
        self, work: Callable[Concatenate[sqlite3.Connection, _P], _T], *args: _P.args, **kwargs: _P.kwargs
    ) -> _T:
        """In one transaction."""

        def transact() -> _T:
            with self._connected() as db:
                db.execute("BEGIN")
                return work(db, *args, **kwargs)

        return await asyncio.wrap_future(self._thread.submit(transact))

    async def empty_log_if_idle(self) -> None:
        """Give back the write-ahead log's disk, if nothing has been written since the last call."""
        if self._db is None:
            return
        before, self._changes = self._changes, self._db.total_changes
        if before == self._changes and tables.has_large_log(self._path):
            await asyncio.wrap_future(self._thread.submit(tables.empty_log, self._db))

    async def close(self) -> None:
        if self._db:
            self._db.interrupt()
        closed = self._thread.submit(lambda: self._db.close() if self._db else None)
        self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    def _connected(self) -> sqlite3.Connection:
        self._db = self._db or tables.connect(self._path)
        return self._db
