"""Tells the owner of a shard that a batch was sent for one of its runs, by whichever node."""

import contextlib
from collections.abc import Callable, Iterator

from dagnats.jetstream.client_protocol import Subscription
from dagnats.jetstream.message import Message
from dagnats.protocol import batches, subjects
from dagnats.store.store import Store


class BatchArrivals:
    """One subscription for all of a store's shards, since each gets a copy of every batch."""

    def __init__(self, store: Store) -> None:
        self._connection, self._shards = store.connection, store.layout.shards
        self._listeners: list[tuple[int, Callable[[], None]]] = []
        self._subscription: Subscription | None = None

    @contextlib.contextmanager
    def listening(self, shard: int, listener: Callable[[], None]) -> Iterator[None]:
        if self._subscription is None:
            self._subscription = self._connection.subscribe(batches.SUBJECTS, self._on_batch)
        self._listeners.append((shard, listener))
        try:
            yield
        finally:
            self._listeners.remove((shard, listener))
            if not self._listeners:
                self._subscription.cancel()
                self._subscription = None

    def _on_batch(self, message: Message) -> None:
        owner = subjects.shard_of(message.subject.rpartition(".")[2], self._shards)
        for shard, listener in self._listeners:
            if shard == owner:
                listener()
