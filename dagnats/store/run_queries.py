"""What can be asked about runs, and the messages that carry it to the index and back."""

import asyncio
from typing import Final

import msgspec
from msgspec import Struct

from dagnats.errors import Unavailable
from dagnats.protocol import subjects
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import format_time
from dagnats.store.store import Store

# Only an index that is up to date listens on these two.
QUERY: Final = "dagnats.index.query"
LOCATE: Final = "dagnats.index.locate"
PROGRESS: Final = "dagnats.index.progress"

_OWNER_TIMEOUT_SECONDS = 2.0
_SUMMARIES = msgspec.json.Decoder(list[RunSummary])

Position = tuple[str, str]  # a run's creation time and id: lists are in falling order of it


class RunFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """What is left empty matches every run. The bounds are on the creation time, and inclusive."""

    workflow: str = ""
    statuses: frozenset[str] = frozenset()
    after_ns: int | None = None
    before_ns: int | None = None
    id_prefix: str = ""
    labels: dict[str, str] = {}  # all must match

    def matches(self, run: RunSummary) -> bool:
        # Times have a fixed width, so their texts compare as they do.
        return (
            (not self.workflow or run.workflow_id == self.workflow)
            and (not self.statuses or run.status in self.statuses)
            and (self.after_ns is None or run.created_at >= bound_text(self.after_ns))
            and (self.before_ns is None or run.created_at <= bound_text(self.before_ns))
            and run.run_id.startswith(self.id_prefix)
            and self.labels.items() <= run.labels.items()
        )


class Query(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """An index declines one with a field that it does not know, rather than ignore a condition."""

    wanted: RunFilter
    limit: int = 0  # 0 asks for the count
    below: Position | None = None


class Answer(Struct, omit_defaults=True):
    declined: str = ""  # why the asker has to scan
    runs: list[RunSummary] = []
    is_cut: bool = False  # to fit a message
    count: int = 0
    segment: str = ""
    damaged: list[str] = []  # segments whose runs are not known
    behind: int = 0  # snapshots and archived runs that are yet to be read, at most


def bound_text(nanoseconds: int) -> str:
    """A year of five digits would sort first."""
    return format_time(min(max(nanoseconds, 0), 1 << 63))


def position(run: RunSummary) -> Position:
    return run.created_at, run.run_id


async def unsaved_runs(store: Store) -> dict[str, RunSummary]:
    """Ask for these first: a run that its owner saves in the meantime is then among the snapshots."""

    async def ask_owner(shard: int) -> list[RunSummary]:
        try:
            subject = subjects.unsaved_runs(shard)
            reply = await store.connection.request(subject, timeout=_OWNER_TIMEOUT_SECONDS)
            return _SUMMARIES.decode(reply.data)
        except (Unavailable, ValueError):  # no live owner: the snapshots are all that there is
            return []

    answers = await asyncio.gather(*map(ask_owner, range(store.layout.shards)))
    return {run.run_id: run for answer in answers for run in answer}
