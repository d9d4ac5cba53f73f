"""Asking a shard's owner to check one run against its log alone, and its answer."""

from typing import Final

import msgspec
from msgspec import Struct


class RepairRequest(Struct, omit_defaults=True):
    """A run to check, with what was found under its id and may not belong to it."""

    run_id: str
    after_seq: int = 0  # the owner must first have come this far in the log
    last_dead_letter_ns: int = 0  # one that was due later, and is not there, was lost rather than removed
    task_subjects: set[str] = set()
    tickets: set[tuple[str, int]] = set()  # by step id and number
    waiter_keys: set[str] = set()
    spare_running: bool = False  # a task that has started is not sent again


class RepairResult(Struct, omit_defaults=True):
    later: bool = False  # the owner cannot check it just now
    mended: dict[str, int] = {}  # how many of each kind of thing were written or removed
    relatives: list[str] = []  # runs that may owe this one an event


REPAIR_REQUEST: Final = msgspec.json.Decoder(RepairRequest)
REPAIR_RESULT: Final = msgspec.json.Decoder(RepairResult)
