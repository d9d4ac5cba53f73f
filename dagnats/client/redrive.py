"""Replaying dead letters."""

from dagnats.client.control import Control
from dagnats.errors import Conflict
from dagnats.store.dead_letter_log import DeadLetter, DeadLetterLog


class Redrive:
    def __init__(self, log: DeadLetterLog, control: Control) -> None:
        self._log, self._control = log, control

    async def replay(self, sequence: int) -> DeadLetter:
        """Resume the letter's run. The letter stays. Raises NotFound or Conflict."""
        letter = await self._log.get(sequence)
        if not letter.replayable:
            raise Conflict(f"dead letter {sequence} holds an unreadable message, which cannot be replayed")
        await self._control.resume(letter.run_id)
        return letter
