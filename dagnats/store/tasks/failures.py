"""The payload of a task's `step.failed`."""

from typing import Final

from dagnats.protocol import wire

MAX_ERROR_CHARACTERS: Final = 4000


def failure(error: str, failure_type: str, retry_after_ms: int = 0) -> wire.Failure:
    """A failure that can always be stored, whatever its text."""
    text = error[:MAX_ERROR_CHARACTERS].encode(errors="backslashreplace").decode()
    return wire.Failure(text or "the task failed", failure_type, retry_after_ms)
