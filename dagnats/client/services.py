"""All that a client can do, on one store. The Python client, the CLI and the HTTP routes share it."""

import asyncio

from dagnats.client.approvals import Approvals
from dagnats.client.bulk import Bulk
from dagnats.client.control import Control
from dagnats.client.deployment import Deployment
from dagnats.client.firing import Firer
from dagnats.client.following import Follower
from dagnats.client.reading import Reader
from dagnats.client.redrive import Redrive
from dagnats.client.scheduling import Scheduler
from dagnats.client.starting import Starter
from dagnats.client.triggers import Triggers
from dagnats.client.waiting import Waiter
from dagnats.client.workflows import Workflows
from dagnats.errors import DagNatsError
from dagnats.store.dead_letters import DeadLetterLog
from dagnats.store.definitions import Definitions
from dagnats.store.run_index import RunIndex
from dagnats.store.run_starts import RunKeys
from dagnats.store.runs import Runs
from dagnats.store.store import Store
from dagnats.store.triggers import TriggerStore


class Services:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.loop = asyncio.get_running_loop()
        self.definitions = Definitions(store)
        self.runs = Runs(store, self.definitions)
        self.index = RunIndex(store)
        self.dead_letters = DeadLetterLog(store.connection)
        self.stored_triggers = TriggerStore(store)
        self.request_keys = RunKeys(store.bucket("http_idempotency"))
        self.workflows = Workflows(self.definitions, self.stored_triggers)
        self.starter = Starter(store, self.definitions)
        self.scheduler = Scheduler(store, self.definitions, self.starter)
        self.firer = Firer(store, self.starter)
        self.triggers = Triggers(self.stored_triggers, self.firer, self.runs)
        self.reader = Reader(store, self.runs, self.index)
        self.waiter = Waiter(store.connection, self.reader)
        self.follower = Follower(store, self.runs, self.reader, self.waiter)
        self.control = Control(store, self.reader, self.starter)
        self.approvals = Approvals(store, self.reader)
        self.bulk = Bulk(self.definitions, self.index, self.starter, self.control)
        self.redrive = Redrive(self.dead_letters, self.control)
        self.deployment = Deployment(store)

    def here(self) -> "Services":
        """Itself, if the caller is on the event loop that it works on."""
        if asyncio._get_running_loop() not in (self.loop, None):
            raise DagNatsError(
                "this Client was connected in another event loop, such as an earlier asyncio.run(): "
                "use BlockingClient in code that is not async, or one Client for each loop"
            )
        return self

    async def close(self) -> None:
        """Ends every wait, and closes the store."""
        self.waiter.close()
        await self.store.close()
