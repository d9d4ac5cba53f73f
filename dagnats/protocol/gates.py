"""Asking the limiter for a slot under a limit, and its answer.

An orchestrator creates a ticket's key, once, to ask, and deletes it to give up the place or the request.
A run releases a ticket that holds no slot and no lock as soon as it is granted.
"""

from typing import Final

import msgspec
from msgspec import Struct

RUN_TICKETS: Final = "concurrency_runs"
TASK_TICKETS: Final = "concurrency_tasks"
LOCKS: Final = "singleton_locks"
RATES: Final = "rate_limits"

GLOBAL_RATE: Final = "_global"  # follows the task type in the key of a rate that is not keyed

WAITING: Final = "waiting"
GRANTED: Final = "granted"


class Rate(Struct, gc=False):
    key: str  # in `rate_limits`
    limit: int
    period_ns: int
    units: int


class Lock(Struct, gc=False):
    key: str  # in `singleton_locks`
    mode: str  # `skip` denies the ticket while another run has the lock; `cancel` cancels that run
    workflow: str


class Ticket(Struct, omit_defaults=True, gc=False):
    """Granted once it has its lock, and then its slot and its rate's tokens at one instant."""

    run_id: str
    number: int  # the log sequence of the event that made the run ask
    rank_ns: int  # the lowest goes first: when it asked, less any priority
    step_id: str = ""  # empty for the run's own admission
    lock: Lock | None = None
    gate: str = ""  # tickets with the same gate share its slots
    limit: int = 0  # it waits while this many of them hold one
    rate: Rate | None = None
    state: str = ""  # the limiter's mark
    # For finding the limits that were registered after its run started. Absent under the first rules.
    workflow: str = ""
    task: str = ""
    started_ns: int = 0
    key_path: str = ""  # of the key of its `max_runs` or its keyed rate


class Verdict(Struct, omit_defaults=True, gc=False):
    """The payload of `slot.granted` and `slot.denied`, whose `step_id` is the ticket's."""

    number: int
    holder: str = ""  # of a denial: the run that has the lock


class LockHolder(Struct, omit_defaults=True, gc=False):
    """An entry of `singleton_locks`."""

    run_id: str
    number: int  # of its ticket
    workflow: str
    released: bool = False  # by an operator; the limiter then deletes the entry


class TokenBucket(Struct, gc=False):
    """An entry of `rate_limits`. Without one, a bucket is full."""

    tokens: int
    last_refill_ns: int
    limit: int
    period_ns: int


def ticket_bucket(step_id: str) -> str:
    return TASK_TICKETS if step_id else RUN_TICKETS


def ticket_key(run_id: str, step_id: str, number: int) -> str:
    return f"{run_id}.{number}.{step_id}" if step_id else f"{run_id}.{number}"


TICKET: Final = msgspec.json.Decoder(Ticket)
LOCK_HOLDER: Final = msgspec.json.Decoder(LockHolder)
TOKEN_BUCKET: Final = msgspec.json.Decoder(TokenBucket)
VERDICT: Final = msgspec.json.Decoder(Verdict)
