"""What a workflow function, and those who talk to it, write to its run's log.

A function runs as the task of the step `STEP_ID`. Each such task is a *turn*: it replays the function, and
goes on until the function only waits. A worker writes each event on condition that it has seen the whole log.
"""

from typing import Final

import msgspec
from msgspec import Raw, Struct

from dagnats.protocol.names import MAX_NAME_BYTES, derived_id
from dagnats.protocol.values import Reference
from dagnats.protocol.wire import ABSENT

STEP_ID: Final = "_function"
MAX_STEPS: Final = 50_000  # since the last restart

# The `error_type` of the steps that end in these exceptions.
TIMED_OUT: Final = "TimeoutError"
REJECTED: Final = "Rejected"


def task_type(workflow: str) -> str:
    """Without dots, since the queues of `a` and `a.b` would overlap."""
    plain = f"function-{workflow}"
    if "." not in plain and len(plain) <= MAX_NAME_BYTES:
        return plain
    return f"{plain.replace('.', '-')[: MAX_NAME_BYTES - 13]}-{derived_id(workflow)[:12]}"


class Turn(Struct, omit_defaults=True, gc=False):
    """The `previous` of a function's task."""

    first_seq: int  # where to begin reading the log: the start, or a restart with a checkpoint
    lost: int = 0  # deliveries in a row that ended with nothing stored, and no word from their worker
    # Only on a run's first task. If `blank_seq` is its `log_seq`, there was nothing to replay at that point.
    blank_seq: int = 0
    started_ns: int = 0
    max_steps: int = 0


class Call(Struct, omit_defaults=True, gc=False):
    """A call of the context that is a step. All but `after` and what follows it identify it on a replay."""

    id: str
    name: str
    type: str = ""  # of the step; empty for `ctx.run`
    digest: str = ""  # of its arguments
    repeat: int = 0  # how many such calls came before it
    after: int = 0  # the log sequence of the last outcome that the function had been handed
    elapsed_ms: int = 0  # since a `ctx.run` step began
    step: Raw = ABSENT  # its definition, unless it is a `ctx.run` with no options
    input: Raw = ABSENT
    is_added: bool = False  # by a change of the code, in front of steps that were already stored
    input_ref: Reference | None = None


class Decisions(Struct, omit_defaults=True, gc=False):
    """The payload of `function.decided`. The labels are applied first, and the rest in this order."""

    withdrawn: list[str] = []
    calls: list[Call] = []
    patches: dict[str, int] = {}  # for each, how many calls of `patched` were false
    state: Raw = ABSENT
    labels: dict[str, str] = {}


class Suspension(Struct, omit_defaults=True, gc=False):
    """The payload of `function.suspended`."""

    ready: bool = False  # it could go on, so it needs another turn at once
    mismatch: str = ""  # why the code does not fit the log; this pauses the run


class Release(Struct, omit_defaults=True, gc=False):
    """The payload of `function.released`."""

    lost_deliveries: int = 0


class Restart(Struct, omit_defaults=True, gc=False):
    """The payload of `function.restarted`."""

    input: Raw = ABSENT
    checkpoint: Raw = ABSENT  # the run just before this event, without its steps


class Message(Struct, omit_defaults=True, gc=False):
    """The payload of `function.message`."""

    topic: str
    value: Raw = ABSENT
    key: str = ""  # a digest of the sender's idempotency key


class Cancellation(Struct, omit_defaults=True, gc=False):
    """The payload that `workflow.cancelled` may have."""

    force: bool = False  # end the run without its function


def message_key(idempotency_key: str) -> str:
    return idempotency_key and derived_id(idempotency_key)[:24]


TURN: Final = msgspec.json.Decoder(Turn)
CALL: Final = msgspec.json.Decoder(Call)
DECISIONS: Final = msgspec.json.Decoder(Decisions)
SUSPENSION: Final = msgspec.json.Decoder(Suspension)
RELEASE: Final = msgspec.json.Decoder(Release)
RESTART: Final = msgspec.json.Decoder(Restart)
MESSAGE: Final = msgspec.json.Decoder(Message)
CANCELLATION: Final = msgspec.json.Decoder(Cancellation)

FORCE: Final = Raw(b'{"force":true}')
