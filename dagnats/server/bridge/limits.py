"""Bounds on what callers can make the bridge hold."""

import contextlib
from collections.abc import Iterator

from dagnats.errors import Unavailable


class Overloaded(Unavailable):
    """The bridge is at one of its limits."""


class Allowance:
    def __init__(self, amount: int, refusal: str) -> None:
        self._left, self._refusal = amount, refusal

    def take(self, amount: int = 1) -> None:
        if amount > self._left:
            raise Overloaded(f"{self._refusal}: try again shortly")
        self._left -= amount

    def release(self, amount: int = 1) -> None:
        self._left += amount

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self.take()
        try:
            yield
        finally:
            self.release()
