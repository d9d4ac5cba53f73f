"""A filter on runs, from the words that callers use."""

import time
from collections.abc import Iterable

from dagnats.core.state import RUN_STATUSES
from dagnats.definition.labels import Labels, checked
from dagnats.errors import InvalidInput
from dagnats.protocol.times import parse_duration, parse_time
from dagnats.store.run_index import RunFilter


def run_filter(
    workflow: str = "",
    statuses: Iterable[str] = (),
    after: str | None = None,
    before: str | None = None,
    labels: Labels | None = None,
) -> RunFilter:
    """A bound is an RFC 3339 time, or a duration such as `2h`, which means that long ago."""
    wanted = frozenset(status.lower() for status in statuses if status)
    if unknown := wanted.difference(RUN_STATUSES):
        raise InvalidInput(f"invalid status {min(unknown)[:40]!r}: use {', '.join(RUN_STATUSES)}")
    after_ns, before_ns = instant(after), instant(before)
    if after_ns is not None and before_ns is not None and before_ns < after_ns:
        raise InvalidInput("before must be later than after")
    return RunFilter(
        workflow=workflow, statuses=wanted, after_ns=after_ns, before_ns=before_ns, labels=checked(labels)
    )


def instant(text: str | None) -> int | None:
    if not text:
        return None
    try:
        return parse_time(text) if text[4:5] == "-" else time.time_ns() - parse_duration(text)
    except ValueError:
        raise InvalidInput(
            f"{text[:40]!r} is neither a time such as 2030-01-31T09:00:00Z nor a duration such as 2h"
        ) from None
