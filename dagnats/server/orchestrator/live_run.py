"""A run that is in memory, with what its owner knows of it besides its state."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

from msgspec import Struct

from dagnats.core.actions import Action
from dagnats.core.state import Run
from dagnats.protocol import wire

Effect = Callable[[], Awaitable[None]]


class LiveRun(Struct, eq=False):
    run: Run
    applied_seq: int  # recovery reads ahead, so events up to here may yet be delivered
    event_count: int = 1  # what reading it from the log again would cost
    snapshot_revision: int = 0
    unsaved_seq: int = 0  # of the first event that no snapshot covers; 0 if there is none
    unsaved_at: float = 0.0
    touched_at: float = 0.0
    effect_queue: deque[tuple[Effect, Action | None]] | None = None
    # Timers, by message id.
    unsaved_timers: dict[str, wire.Timer] | None = None
    local_timers: dict[str, asyncio.TimerHandle] | None = None
    stored_timers: dict[str, int] | None = None  # with their sequences, as far as those are known
