"""Bounds the bytes that all pulls of a connection ask for: a stock server cuts it off at 64 MB pending."""

from collections.abc import Callable
from typing import Final
from weakref import WeakKeyDictionary

from dagnats.jetstream.connection import Connection

WAITING_BYTES: Final = 16 << 20
FETCH_BYTES: Final = 16 << 20
_SHARE_BYTES_MIN = 1024


class PullBudget:
    """A pull that may wait gets a small share, at once. A fetch, which never waits, gets much, in turn."""

    def __init__(self) -> None:
        self.pullers = 0
        self.waiting = self.fetching = 0
        self._turns: dict[Callable[[], None], None] = {}

    def take_share(self) -> int:
        fair = WAITING_BYTES // (2 * self.pullers + 6)
        share = max(min(fair, (WAITING_BYTES - self.waiting) // 4), _SHARE_BYTES_MIN)
        self.waiting += share
        return share

    def return_share(self, size: int) -> None:
        self.waiting -= size

    def start_fetch(self, size: int, on_turn: Callable[[], None]) -> bool:
        """If not now, `on_turn` is called when it is time to ask again."""
        is_first = next(iter(self._turns), on_turn) == on_turn
        if not is_first or (self.fetching and self.fetching + size > FETCH_BYTES):
            self._turns[on_turn] = None
            return False
        self.fetching += size
        self.give_up_turn(on_turn)
        return True

    def end_fetch(self, size: int) -> None:
        self.fetching -= size
        self._call_next()

    def give_up_turn(self, on_turn: Callable[[], None]) -> None:
        if on_turn in self._turns:
            del self._turns[on_turn]
            self._call_next()

    def _call_next(self) -> None:
        if self._turns:
            next(iter(self._turns))()


_budgets: WeakKeyDictionary[Connection, PullBudget] = WeakKeyDictionary()


def budget_of(connection: Connection) -> PullBudget:
    return _budgets.setdefault(connection, PullBudget())
