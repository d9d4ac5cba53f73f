"""A key-value bucket. Keys must be made of checked names or hashes."""

from collections.abc import AsyncIterator, Callable

from msgspec import Struct

from dagnats.jetstream import api
from dagnats.jetstream.follower import WINDOW, Follower
from dagnats.jetstream.message import Message, Stored, expect_header
from dagnats.jetstream.publisher import OnStored, Publisher

_DELETE = "KV-Operation: PURGE\r\nNats-Rollup: sub\r\nNats-TTL: {}\r\n"
_ROLLUP = "Nats-Rollup: sub\r\n"
_KEY_IS_UNUSED = expect_header(0)


class Entry(Struct, gc=False):
    key: str
    revision: int
    time_ns: int
    message: Message

    @property
    def value(self) -> bytes:
        return self.message.data

    @property
    def deleted(self) -> bool:
        return b"\r\nKV-Operation:" in self.message.raw_headers


class Bucket:
    def __init__(self, publisher: Publisher, name: str, *, marker_ttl: str, rolls_up: bool) -> None:
        """A delete marker lasts `marker_ttl`. With `rolls_up`, a write removes the key's earlier values."""
        self.publisher, self.connection = publisher, publisher.connection
        self.stream = f"KV_{name}"
        self.prefix = f"$KV.{name}."
        self._delete_headers = _DELETE.format(marker_ttl)
        self._rolls_up = rolls_up

    def entry(self, stored: Stored) -> Entry:
        return Entry(
            stored.message.subject.removeprefix(self.prefix), stored.seq, stored.time_ns, stored.message
        )

    async def latest(self, key: str, *, newer_than: int = 0) -> Entry | None:
        """The key's last entry, which may be a delete marker. Stale only in a minority: see `quorum`."""
        subject = self.prefix + key
        query = {"seq": newer_than + 1, "next_by_subj": subject} if newer_than else {"last_by_subj": subject}
        stored = await api.get_message(self.connection, self.stream, **query)
        return None if stored is None else self.entry(stored)

    async def get(self, key: str) -> Entry | None:
        entry = await self.latest(key)
        return None if entry is None or entry.deleted else entry

    async def scan(self, pattern: str = ">", *, fresh: bool = False) -> AsyncIterator[Entry]:
        """Every live entry, least recently written first. It may lag unless `fresh`. Not for hot paths."""
        async for stored in api.read(self.connection, self.stream, self.prefix + pattern, fresh=fresh):
            if not (entry := self.entry(stored)).deleted:
                yield entry

    def watch(
        self,
        on_entry: Callable[[Entry], None],
        pattern: str = ">",
        *,
        capacity: Callable[[], int] = lambda: WINDOW,
    ) -> Follower:
        """Call `on_entry` with every present entry and then each change, delete markers included.

        Of changes to one key in quick succession only the last may be seen. The follower's `caught_up` is
        set once the present entries are through; `stop` it when done.
        """
        return Follower(
            self.connection,
            self.stream,
            [] if pattern == ">" else [self.prefix + pattern],
            lambda stored: on_entry(self.entry(stored)),
            capacity=capacity,
        )

    async def put(self, key: str, value: bytes, *, expect: int | None = None, headers: str = "") -> int:
        """Return the new revision. With `expect` (0 for an unused key), raises Conflict on any other."""
        if expect is not None:
            headers += expect_header(expect)
        return await self.publisher.store(self.prefix + key, value, self._replacing(headers))

    async def create(self, key: str, value: bytes) -> int:
        """Raises Conflict if the key has a value."""
        marker = await self.latest(key)
        return await self.put(key, value, expect=marker.revision if marker and marker.deleted else 0)

    async def delete(self, key: str, *, expect: int | None = None) -> None:
        await self.put(key, b"", expect=expect, headers=self._delete_headers)

    def send_put(self, key: str, value: bytes, headers: str = "", on_stored: OnStored | None = None) -> None:
        """Pipelined: see `Publisher.send`."""
        self.publisher.send(self.prefix + key, value, self._replacing(headers), on_stored)

    def send_delete(self, key: str, *, expect: int | None = None, on_stored: OnStored | None = None) -> None:
        headers = self._delete_headers + ("" if expect is None else expect_header(expect))
        self.send_put(key, b"", headers, on_stored)

    def _replacing(self, headers: str) -> str:
        needs_rollup = self._rolls_up and _ROLLUP not in headers and _KEY_IS_UNUSED not in headers
        return headers + _ROLLUP if needs_rollup else headers
