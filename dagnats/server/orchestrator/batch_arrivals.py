"""Tells the owner of a shard that a batch was sent for one of its runs, by whichever node."""

import contextlib
from collections.abc import Callable, Iterator

from dagnats.jetstream.message import Message
from dagnats.protocol import batches, subjects
from dagnats.store.store import Store


class _Arrivals:
    """One subscription for all of a node's shards, since each gets a copy of every batch."""

    def __init__(self, store: Store) -> None:
        self.listeners: list[tuple[int, Callable[[], None]]] = []
        self.subscription = store.connection.subscribe(batches.SUBJECTS, self._on_batch)
        self._shards = store.layout.shards

    def _on_batch(self, message: Message) -> None:
        owner = subjects.shard_of(message.subject.rpartition(".")[2], self._shards)
        for shard, listener in self.listeners:
            if shard == owner:
                listener()


_by_store: dict[Store, _Arrivals] = {}


@contextlib.contextmanager
def listening(store: Store, shard: int, listener: Callable[[], None]) -> Iterator[None]:
    if store not in _by_store:
        _by_store[store] = _Arrivals(store)
    arrivals = _by_store[store]
    arrivals.listeners.append((shard, listener))
    try:
        yield
    finally:
        arrivals.listeners.remove((shard, listener))
        if not arrivals.listeners:
            _by_store.pop(store).subscription.cancel()
