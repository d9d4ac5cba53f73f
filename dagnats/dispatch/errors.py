"""The dispatcher's own errors. `Closed`, which the agent channel raises too, is in `dagnats.errors`."""

from dagnats.errors import DagNatsError, InvalidInput


class InvalidMessage(InvalidInput):
    """A message or result lacks its id, or one of its fields has the wrong type."""


class InvalidCapability(InvalidInput):
    """A capability is empty, or is not a name."""


class NewerVersion(InvalidMessage):
    """An envelope is for a later release to read."""


class Timeout(DagNatsError, TimeoutError):
    """A wait ended before what it waited for. The tasks themselves stay queued or running."""
