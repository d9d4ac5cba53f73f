"""What handlers stream, as it is kept for readers that come late.

The stream captures the subjects of live output, so it has the chunks of any worker. Chunks are removed only
after a note that says up to where: a reader that reads first and then looks for the note misses no gap.
"""

from typing import Any, Final, NamedTuple

from dagnats.errors import TooLarge
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message
from dagnats.protocol import names, subjects, wire
from dagnats.protocol.times import HOUR, parse_time
from dagnats.store.store import Store

KEPT_NS: Final = HOUR  # after the run's end
RUN_BYTES_MAX: Final = 32 << 20
CHUNK_OVERHEAD_BYTES: Final = 200

_HEADER = "Dagnats-Chunk"
_FLUSH = "dagnats.chunks.flush"
_REPLACE = "Nats-Rollup: sub\r\n"
_NOTE_TTL = "Nats-TTL: 720h\r\n"
_PURGE_TIMEOUT_SECONDS = 30.0


class Label(NamedTuple):
    """Where a chunk belongs. Go workers and those of the first release send none."""

    attempt: int = 0
    delivery: str = ""
    number: int = 0  # among the chunks of that delivery, from 0

    def header(self) -> str:
        return f"{_HEADER}: {self.attempt} {self.delivery} {self.number}\r\n"

    @classmethod
    def of(cls, message: Message) -> "Label":
        try:
            attempt, delivery, number = message.header(_HEADER).split(" ")
            return cls(int(attempt), delivery, int(number))
        except ValueError:
            return cls()


class Labeller:
    """Numbers the chunks of one delivery."""

    def __init__(self) -> None:
        self._delivery, self._count = names.new_id()[-12:], 0

    def publish(self, connection: Connection, task: wire.Task, data: bytes) -> None:
        subject, label = f"stream.{task.task_id}", Label(task.attempt or 1, self._delivery, self._count)
        try:
            connection.publish_or_keep(subject, data, label.header())
            self._count += 1
        except TooLarge:  # it may fit a message by itself
            connection.publish_or_keep(subject, data)


def of_run(run_id: str) -> str:
    return f"stream.{run_id}.>"


def _note(run_id: str) -> str:
    return f"dagnats.chunks.removed.{run_id}"


async def describe(store: Store) -> dict[str, Any] | None:
    return await api.find(store.connection, f"STREAM.INFO.{subjects.CHUNKS}")


def kept_since_ns(info: dict[str, Any]) -> int | None:
    """None if the store keeps no chunks."""
    config = info["config"]
    if subjects.ALL_CHUNKS not in config["subjects"]:
        return None
    return parse_time(config.get("metadata", {}).get(subjects.CHUNKS_SINCE_KEY) or info["created"])


async def flush(store: Store) -> None:
    """Workers do not wait for a chunk to be stored. This waits for all that NATS has received so far."""
    await store.publisher.store(_FLUSH, b"", _REPLACE)


async def removed_through(store: Store, run_id: str) -> int:
    """The sequence of the run's last chunk that is gone, or 0."""
    note = await api.get_message(store.connection, subjects.CHUNKS, last_by_subj=_note(run_id))
    return int(note.message.data) if note and note.message.data.isdigit() else 0


async def trim(store: Store, run_id: str, through: int) -> None:
    await store.publisher.store(_note(run_id), b"%d" % through, _REPLACE + _NOTE_TTL)
    await _purge(store, filter=of_run(run_id), seq=through + 1)


async def forget(store: Store, run_id: str) -> None:
    """For a run that will stream no more, and that nobody may replay."""
    for subject in (of_run(run_id), _note(run_id)):
        if await api.get_message(store.connection, subjects.CHUNKS, seq=1, next_by_subj=subject):
            await _purge(store, filter=subject)


async def _purge(store: Store, **request: object) -> None:
    await api.request(
        store.connection, f"STREAM.PURGE.{subjects.CHUNKS}", request, timeout=_PURGE_TIMEOUT_SECONDS
    )
