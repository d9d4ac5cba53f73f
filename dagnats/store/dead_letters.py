"""Dead letters: the steps that failed for good, and the messages that nobody could read."""

from collections.abc import Mapping

from dagnats.errors import InvalidInput, NotFound
from dagnats.jetstream import api, header_scan
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Stored, header_lines, id_header
from dagnats.protocol import names, subjects
from dagnats.protocol.records import DeadLetter
from dagnats.protocol.times import format_time

_MAX_SEQUENCE = 2**63
_ERROR_CHARACTERS_MAX = 1000


class DeadLetterLog:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def page(
        self, *, run_id: str = "", limit: int, before: int | None = None, after: int = 0
    ) -> list[DeadLetter]:
        """The newest first. For the next page, give the last letter's sequence as `before`."""
        if limit < 1:
            raise InvalidInput("limit must be at least 1")
        if run_id and not names.is_token(run_id):
            return []
        subject = subjects.dead_letter(run_id, ">") if run_id else "dead.>"
        within = await header_scan.extent(self._connection, subjects.DEAD_LETTERS)
        within = range(max(within.start, after + 1), within.stop)
        if before is not None:
            within = range(within.start, min(within.stop, before))
        letters: list[DeadLetter] = []
        async for window in header_scan.backwards(self._connection, subjects.DEAD_LETTERS, subject, within):
            letters += map(_describe, reversed(window))
            if len(letters) >= limit:
                break
        return letters[:limit]

    async def get(self, sequence: int) -> DeadLetter:
        return _describe(await self._stored(sequence))

    async def body(self, sequence: int) -> bytes:
        """The task, or the message that could not be read."""
        return (await self._stored(sequence)).message.data

    async def _stored(self, sequence: int) -> Stored:
        if 0 < sequence < _MAX_SEQUENCE and (
            stored := await api.get_message(self._connection, subjects.DEAD_LETTERS, seq=sequence)
        ):
            return stored
        raise NotFound(f"dead letter {sequence} not found")


def letter_headers(message_id: str, error: str, facts: Mapping[str, str]) -> str:
    """`facts` are by the end of their headers' names, such as `Run-Id`, and may be any text."""
    described = {**facts, "Error": error[:_ERROR_CHARACTERS_MAX]}
    return id_header(message_id) + header_lines(
        {f"Dagnats-Dlq-{name}": text for name, text in described.items()}
    )


def _describe(stored: Stored) -> DeadLetter:
    def header(name: str) -> str:
        return stored.message.header(f"Dagnats-Dlq-{name}")

    attempts = header("Attempts")
    return DeadLetter(
        sequence=stored.seq,
        timestamp=format_time(stored.time_ns),
        run_id=header("Run-Id"),
        step_id=header("Step-Id"),
        task=header("Task"),
        error=header("Error"),
        attempts=int(attempts) if attempts.isdecimal() and len(attempts) < 10 else 0,
        replayable=bool(header("Run-Id") and header("Step-Id")) and header("Consumer") != subjects.HISTORY,
    )
