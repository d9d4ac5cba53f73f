"""Doing one thing to many items, a bounded number at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


async def map_bounded(
    action: Callable[[_Item], Awaitable[_Result]], items: Sequence[_Item], size: int
) -> list[_Result]:
    """The results in order. An error is raised once its group is through, so nothing is left running."""
    results: list[_Result] = []
    for first in range(0, len(items), size):
        for outcome in await asyncio.gather(
            *map(action, items[first : first + size]), return_exceptions=True
        ):
            if isinstance(outcome, BaseException):
                raise outcome
            results.append(outcome)
    return results
