"""The exceptions that users catch or raise. Each message is one line that names the cause."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any


class DagNatsError(Exception):
    """The base of all errors that DagNats raises."""


class InvalidInput(DagNatsError, ValueError):
    """The caller sent something that cannot be accepted."""


class InvalidDefinition(InvalidInput):
    """A definition has faults. Each of `faults` reads `path: problem`."""

    def __init__(self, faults: Sequence[str]) -> None:
        super().__init__(list(faults))
        self.faults = list(faults)

    def __str__(self) -> str:
        return "invalid workflow: " + "; ".join(self.faults)


class TooLarge(InvalidInput):
    """A message exceeds the NATS server's `max_payload`, or another stated limit."""


class NotFound(DagNatsError, LookupError):
    """No such workflow, run or other record."""


class Conflict(DagNatsError):
    """The request does not fit the present state, such as cancelling a finished run."""


class Unavailable(DagNatsError):
    """NATS is away, full, or not set up for DagNats. Trying again later may work."""


class Closed(DagNatsError, RuntimeError):
    """A dispatcher, its worker or an agent channel was used after it was closed."""


class RunFailed(DagNatsError):
    """A run ended with a status other than `completed`. `traceback` is that of the cause, or empty."""

    def __init__(self, run_id: str, status: str, error: str, traceback: str = "") -> None:
        super().__init__(run_id, status, error)
        self.run_id, self.status, self.error = run_id, status, error
        self.traceback = traceback

    def __str__(self) -> str:
        return f"run {self.run_id} {self.status}" + (f": {self.error}" if self.error else "")


class PermanentError(Exception):
    """Raise in a handler to fail the step without retries."""


class RetryAfter(Exception):
    """Raise in a handler to retry after `delay` (seconds or a timedelta), in place of the policy's delay.

    It uses up one of the step's retries, so the step needs a retry policy.
    """

    def __init__(self, delay: float | timedelta, message: str = "") -> None:
        super().__init__(delay, message)
        self.seconds = delay.total_seconds() if isinstance(delay, timedelta) else float(delay)
        self.message = message

    def __str__(self) -> str:
        return self.message or f"retry after {self.seconds:g}s"


class StepFailed(DagNatsError):
    """In a workflow function: a step or a child run has failed, and has no retry left.

    `error_type` is the name of the exception's class, if one is known.
    """

    def __init__(self, step_id: str, error: str, error_type: str = "") -> None:
        super().__init__(step_id, error, error_type)
        self.step_id, self.error, self.error_type = step_id, error, error_type

    def __str__(self) -> str:
        return f"step {self.step_id} failed: {self.error}"


class Rejected(DagNatsError):
    """In a workflow function: an approval was rejected. `body` is what came with the decision."""

    def __init__(self, step_id: str, body: Any = None) -> None:
        super().__init__(step_id, body)
        self.step_id, self.body = step_id, body

    def __str__(self) -> str:
        return f"approval {self.step_id} was rejected" + ("" if self.body is None else f": {self.body}")
