import asyncio
import contextlib

import pytest

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.protocol import subjects, wire
from dagnats.store.store import Store
from tests.support import until


@pytest.fixture
def run_service(store):
    """Runs a service for the length of a block, and then ends it as a crash would unless `graceful`."""

    @contextlib.asynccontextmanager
    async def run(service, graceful=False):
        own, release = await Store.open(store.connection.options, "service"), asyncio.Event()
        await own.clock.start()

        async def keep_working():  # as the holder of a lease does
            while True:
                with contextlib.suppress(Unavailable):
                    return await service(own, release)
                await asyncio.sleep(0.05)

        task = asyncio.create_task(keep_working())
        try:
            yield
        finally:
            release.set() if graceful else task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
            await own.close()

    return run


@pytest.fixture
def logged(store):
    """The events of all runs, once there are at least `count`."""

    async def read(count=0):
        found = []

        async def enough():
            stored = api.read(store.connection, subjects.HISTORY, "history.>")
            found[:] = [wire.decode(wire.EVENT, each.message.data) async for each in stored]
            return len(found) >= count

        await until(enough, what=f"{count} events")
        return found

    return read
