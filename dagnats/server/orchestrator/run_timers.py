"""A run's timers. They are stored only with its snapshot, so one that is soon over costs no message.

Until then the log can bring them back, and those that fall due first are fired from here.
"""

import asyncio
from functools import partial

from dagnats.core.actions import Arm
from dagnats.core.state import Run
from dagnats.core.transition import timer_key
from dagnats.errors import DagNatsError
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import id_header
from dagnats.protocol import subjects, timers, wire
from dagnats.protocol.times import SECOND
from dagnats.server.orchestrator.effect_queue import EffectQueue
from dagnats.server.orchestrator.live_run import LiveRun
from dagnats.server.orchestrator.outbox import Outbox

LOCAL_HORIZON_SECONDS = 4.0  # a run is saved sooner than this after any event


def is_open(run: Run, timer: wire.Timer) -> bool:
    return run.timers.get(timer_key(timer.step_id, timers.EVENT_OF[timer.action])) == timer


async def read_stored(connection: Connection, run_id: str) -> dict[str, int]:
    """The sequences of a run's timers in their stream, by message id."""
    found = api.read_fresh(connection, subjects.TIMERS, f"sleep.{run_id}.>")
    # A repair adds to the id of a timer that it stores again.
    return {stored.message.header("Nats-Msg-Id").partition("#")[0]: stored.seq async for stored in found}


class RunTimers:
    def __init__(self, outbox: Outbox, effect_queue: EffectQueue) -> None:
        self._outbox, self._effect_queue = outbox, effect_queue
        self._loop = asyncio.get_running_loop()

    def arm(self, live: LiveRun, timer: wire.Timer) -> None:
        name = timers.message_id(timer)
        if live.unsaved_timers is None:
            live.unsaved_timers = {}
        live.unsaved_timers[name] = timer
        if timer.action == timers.WAIT_DEADLINE:
            return  # only the matcher knows whether an event came in time
        if timer.action == timers.STICKY_CHECK:
            return  # the timer process gives workers time to come back from an outage
        if timer.due_ns - self._outbox.clock.now_ns() < LOCAL_HORIZON_SECONDS * SECOND:
            self._fire_when_due(live, timer, name)

    def disarm(self, live: LiveRun, timer: wire.Timer) -> None:
        name = timers.message_id(timer)
        if live.local_timers and (handle := live.local_timers.pop(name, None)):
            handle.cancel()
        if not (live.unsaved_timers and live.unsaved_timers.pop(name, None)):
            self._effect_queue.add(live, partial(self._delete_stored, live, timer, name))

    def save(self, live: LiveRun) -> None:
        """Hand the open timers over to the timer process."""
        self.cancel_local(live)
        unsaved, live.unsaved_timers = live.unsaved_timers, None
        for name, timer in (unsaved or {}).items():
            if is_open(live.run, timer):
                subject = subjects.timer(timer.run_id, timer.step_id)
                on_stored = partial(self._on_stored, live, timer, name)
                self._outbox.publisher.send(subject, wire.encode(timer), id_header(name), on_stored)
        if live.stored_timers and len(live.stored_timers) > 2 * len(live.run.timers):
            still_open = map(timers.message_id, live.run.timers.values())
            live.stored_timers = {name: seq for name in still_open if (seq := live.stored_timers.get(name))}

    def cancel_local(self, live: LiveRun) -> None:
        for handle in (live.local_timers or {}).values():
            handle.cancel()
        live.local_timers = None

    def _on_stored(self, live: LiveRun, timer: wire.Timer, name: str, outcome: int | DagNatsError) -> None:
        if isinstance(outcome, int):
            _note_stored(live, name, outcome)
        elif is_open(live.run, timer):
            self._effect_queue.give_up(live, Arm(timer), outcome)

    def _fire_when_due(self, live: LiveRun, timer: wire.Timer, name: str) -> None:
        if live.local_timers is None:
            live.local_timers = {}
        left = (timer.due_ns - self._outbox.clock.now_ns()) / SECOND
        if left > 0:  # uvloop counts in milliseconds, and would spin on less
            handle = self._loop.call_later(max(left, 0.001), self._fire_when_due, live, timer, name)
            live.local_timers[name] = handle
        else:
            live.local_timers.pop(name, None)
            self._outbox.append(timers.fired(timer), name)

    async def _delete_stored(self, live: LiveRun, timer: wire.Timer, name: str) -> None:
        connection = self._outbox.connection
        if name not in (live.stored_timers or ()):
            await self._outbox.publisher.flush()
        if name not in (live.stored_timers or ()):
            for stored_name, stored_seq in (await read_stored(connection, timer.run_id)).items():
                _note_stored(live, stored_name, stored_seq)
        if live.stored_timers and (seq := live.stored_timers.get(name)):
            await api.remove_message(connection, subjects.TIMERS, seq)


def _note_stored(live: LiveRun, name: str, seq: int) -> None:
    if live.stored_timers is None:
        live.stored_timers = {}
    live.stored_timers[name] = seq
