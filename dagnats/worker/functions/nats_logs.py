"""The runs' logs in NATS, and the engine's word that one has news."""

from collections import OrderedDict
from collections.abc import AsyncIterator, Callable

from msgspec import Raw

from dagnats.core.graph import Graph
from dagnats.core.state import LogEntry
from dagnats.errors import DagNatsError
from dagnats.jetstream.message import Message, expect_header
from dagnats.protocol import subjects, values, wire
from dagnats.store.definitions import Definitions
from dagnats.store.run_logs import read_log
from dagnats.store.runs import read_entry
from dagnats.store.store import Store
from dagnats.store.stored_values import StoredValues

_REMEMBERED_NEWS_MAX = 20_000


class NatsLogs:
    """Implements `RunLogs`. The store's clock must have been started."""

    def __init__(self, store: Store) -> None:
        self._store, self._definitions = store, Definitions(store)
        self._values = StoredValues(store)
        self.now_ns = store.clock.now_ns
        self._news: OrderedDict[str, int] = OrderedDict()  # when it came, by run
        self._listening_since = 1 << 63

    @property
    def max_bytes(self) -> int:
        return self._values.inline_bytes

    def needs_storing(self, what: str, size_bytes: int) -> bool:
        if size_bytes <= self._values.inline_bytes:
            return False
        self._values.require_allowed(what, size_bytes)
        return True

    async def put_value(self, run_id: str, data: bytes) -> bytes:
        return values.stand_in(await self._values.put(run_id, data))

    async def get_value(self, value: bytes | Raw) -> bytes:
        return await self._values.get(value)

    def listen(self, queue: str, on_news: Callable[[str], None]) -> None:
        def on_message(message: Message) -> None:
            run_id = message.data.decode(errors="replace")
            self._news[run_id] = self.now_ns()
            self._news.move_to_end(run_id)
            if len(self._news) > _REMEMBERED_NEWS_MAX:
                self._listening_since = max(self._listening_since, self._news.popitem(last=False)[1])
            on_news(run_id)

        self._store.connection.subscribe(subjects.function_news(queue), on_message)

    async def confirm_listening(self) -> None:
        connection = self._store.connection
        await connection.flush()
        self._mark_listening()
        connection.on_reconnect(self._mark_listening)

    def is_unchanged(self, run_id: str, since_ns: int) -> bool:
        return since_ns > self._listening_since and run_id not in self._news

    async def read(self, run_id: str, start: int) -> AsyncIterator[LogEntry]:
        async for stored in read_log(self._store, run_id, start):
            yield read_entry(run_id, stored)

    async def graph(self, start: wire.Start) -> Graph:
        await self._store.require_known_rules(start.rules)
        return await self._definitions.revision(start.revision)

    def append(
        self, run_id: str, data: bytes, last_seq: int, on_stored: Callable[[int | DagNatsError], None]
    ) -> None:
        self._store.publisher.send(subjects.history(run_id), data, expect_header(last_seq), on_stored)

    def _mark_listening(self) -> None:
        self._listening_since = self.now_ns()
