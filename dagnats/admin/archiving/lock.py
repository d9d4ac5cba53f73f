"""One at a time may change the archive or copy it: the archiver, a removal, or a backup."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from dagnats.errors import Conflict, DagNatsError, Unavailable
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import names
from dagnats.protocol.versions import FIRST_FORMAT
from dagnats.store.store import Store

_KEY = "archive.lock"
_TTL_SECONDS = 15
_RENEWAL_SECONDS = 2.0
_POLL_SECONDS = 0.05
_LOST = "the archive's lock was lost, since NATS did not answer for a while: try again"


class Lock:
    def __init__(self, store: Store) -> None:
        self._store, self._bucket = store, store.bucket("cursors")
        self._holder = names.new_id().encode()
        self._revision, self._valid_until = 0, 0.0
        self._writing, self._changing = asyncio.Lock(), asyncio.Lock()
        self._users, self._hold = 0, contextlib.AsyncExitStack()

    @contextlib.asynccontextmanager
    async def shared(self) -> AsyncIterator[None]:
        """As `held`, for tasks that work side by side: the first takes it, and the last lets go."""
        async with self._changing:
            if not self._users:
                await self._hold.enter_async_context(self.held())
            self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            async with self._changing:
                if not self._users:
                    await self._hold.aclose()

    @contextlib.asynccontextmanager
    async def held(self, *, if_writable: bool = False) -> AsyncIterator[None]:
        """Waits for its turn. A holder that dies loses the lock within 15 s.

        `if_writable` goes on without it where it cannot be written, as on a full disk.
        """
        if self._store.format == FIRST_FORMAT or not await self._take(if_writable):
            self._valid_until = float("inf")
            yield
            return
        renewing = asyncio.create_task(self._keep_renewing(), name="renew the archive's lock")
        try:
            yield
        finally:
            self._valid_until = 0.0
            try:
                async with self._writing:  # so that the revision is known
                    renewing.cancel()
                with contextlib.suppress(DagNatsError):
                    await self._bucket.delete(_KEY, expect=self._revision)
            finally:
                renewing.cancel()

    def check(self) -> None:
        """Call before each deletion that the lock protects."""
        if time.monotonic() > self._valid_until:
            raise Unavailable(_LOST)

    async def confirm(self) -> None:
        """As `check`, but NATS decides, not the clock: no one else has had the lock since it was taken."""
        if self._valid_until != float("inf") and not await self._renew():
            raise Unavailable(_LOST)

    async def _take(self, if_writable: bool) -> bool:
        seen, seen_at = 0, 0.0
        while True:
            is_free = False
            try:
                entry = await self._bucket.latest(_KEY)
                revision = entry.revision if entry else 0
                if revision != seen:
                    seen, seen_at = revision, time.monotonic()
                is_free = entry is None or entry.deleted or entry.value == self._holder
                if is_free := is_free or time.monotonic() - seen_at > _TTL_SECONDS:
                    await self._write(revision)
                    return True
            except Conflict:
                continue
            except Unavailable as error:
                if if_writable and (is_free or isinstance(error, Refused)):
                    return False
                raise
            await asyncio.sleep(_POLL_SECONDS)

    async def _keep_renewing(self) -> None:
        while True:
            await asyncio.sleep(_RENEWAL_SECONDS)
            with contextlib.suppress(DagNatsError):
                if not await self._renew():
                    return

    async def _renew(self) -> bool:
        async with self._writing:
            while (entry := await self._bucket.get(_KEY)) and entry.value == self._holder:
                with contextlib.suppress(Conflict):
                    await self._write(entry.revision)
                    return True
            self._valid_until = 0.0
            return False

    async def _write(self, revision: int) -> None:
        sent_at = time.monotonic()
        self._revision = await self._bucket.put(_KEY, self._holder, expect=revision)
        self._valid_until = sent_at + _TTL_SECONDS - _RENEWAL_SECONDS


async def forget_holder(store: Store) -> None:
    """In a store that was just restored, which the backup held locked."""
    if await store.bucket("cursors").get(_KEY):
        await store.bucket("cursors").delete(_KEY)
