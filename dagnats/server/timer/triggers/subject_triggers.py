"""Subject triggers: those on `event.>` follow the EVENTS stream, and the others subscribe."""

import asyncio
import contextlib
import logging
from collections import deque

from msgspec import Struct

from dagnats.client.firing import Firer
from dagnats.definition.triggers import Subject, Trigger
from dagnats.errors import InvalidInput, NotFound, Unavailable
from dagnats.jetstream import api, header_scan
from dagnats.jetstream.follower import Follower
from dagnats.jetstream.message import Message, Stored
from dagnats.protocol import names, subjects
from dagnats.runtime.retry import Backoff
from dagnats.server.timer.triggers.earlier_firings import EarlierFirings
from dagnats.store.store import Store
from dagnats.store.triggers import TriggerStore, last_event_key

log = logging.getLogger(__name__)

_ROUND_MESSAGES = 256
_MAX_SEQ_DIGITS = 20
_MAX_BYTES = 64 << 20  # that wait, for each trigger
_MESSAGE_OVERHEAD_BYTES = 256
_FAILURE_DELAY_SECONDS = 10.0


class _Arrival(Struct, gc=False):
    id: str
    time_ns: int
    body: bytes
    event_seq: int = 0


class SubjectTrigger:
    """Fires a trigger for each message on its subject, in order, in rounds that share their round trips."""

    def __init__(
        self,
        store: Store,
        firer: Firer,
        earlier: EarlierFirings,
        trigger: Trigger,
        subject: Subject,
        since_ns: int,
    ) -> None:
        self.trigger = trigger
        self._store, self._firer, self._state = store, firer, TriggerStore(store).state
        self._subject, self._since_ns = subject, since_ns
        self._earlier, self._backoff = earlier, Backoff(log)
        self._queue: deque[_Arrival] = deque()
        self._bytes = self._dropped = self._saved_seq = 0
        self._arrived = asyncio.Event()
        self._follower: Follower | None = None
        self._subscription = (
            None if subject.is_durable else store.connection.subscribe(subject.subject, self._on_message)
        )
        self._finishing = False
        self._task = asyncio.create_task(self._run(), name=f"trigger {trigger.id}")

    def stop(self) -> None:
        self._task.cancel()
        if self._subscription:
            self._subscription.cancel()
        if self._follower:
            self._follower.stop()

    async def finish(self) -> None:
        """Fire for the messages that a successor would not find."""
        if self._subscription:
            await self._subscription.drain()
            self._finishing = True
            self._arrived.set()
            await asyncio.wait([self._task])

    def may_repeat(self, event_seq: int) -> bool:
        """Whether a successor would take that event from the stream again."""
        is_idle = self._follower is not None and self._follower.caught_up.is_set() and not self._queue
        return self._subject.is_durable and event_seq > self._saved_seq and not is_idle

    async def has_passed(self, instant_ns: int) -> bool:
        """Whether every event that the stream stored before that instant has been taken."""
        if not self._subject.is_durable:
            return True
        if self._follower is None:
            return False
        if self._queue:
            return self._queue[0].time_ns >= instant_ns
        connection, subject = self._store.connection, self._subject.subject
        if not self._saved_seq:
            last = await api.get_message(connection, subjects.EVENTS, last_by_subj=subject)
            return last is None or last.time_ns < self._since_ns
        unread = await api.get_message(
            connection, subjects.EVENTS, seq=self._saved_seq + 1, next_by_subj=subject
        )
        return unread is None or unread.time_ns >= instant_ns

    def _on_message(self, message: Message) -> None:
        if self._bytes < _MAX_BYTES:
            self._add(_Arrival(names.new_id(), self._store.clock.now_ns(), message.data))
        else:
            self._dropped += 1

    def _on_event(self, stored: Stored) -> None:
        firing_id = names.derived_id("event", self.trigger.id, str(stored.seq), str(stored.time_ns))
        self._add(_Arrival(firing_id, stored.time_ns, stored.message.data, stored.seq))

    def _add(self, arrival: _Arrival) -> None:
        self._queue.append(arrival)
        self._bytes += len(arrival.body) + _MESSAGE_OVERHEAD_BYTES
        self._arrived.set()

    async def _run(self) -> None:
        while self._queue or not self._finishing:
            try:
                if self._subject.is_durable and self._follower is None:
                    await self._follow()
                if self._queue:
                    await self._fire_round()
                else:
                    self._arrived.clear()
                    await self._arrived.wait()
            except Unavailable as error:
                await self._backoff.wait(f"cannot fire {self.trigger.id}", error)
            except Exception:
                log.exception("firing %s failed and will be tried again", self.trigger.id)
                await asyncio.sleep(_FAILURE_DELAY_SECONDS)

    async def _follow(self) -> None:
        entry = await self._state.get(last_event_key(self.trigger.id))
        if entry and entry.value.isdigit() and len(entry.value) <= _MAX_SEQ_DIGITS:
            self._saved_seq = int(entry.value)
        elif entry:
            log.warning(
                "the last event of %s is unreadable (%r): reading from the trigger's last change",
                self.trigger.id,
                entry.value[:40],
            )
        if self._saved_seq:  # a power cut may have taken the events that it counts
            stored = await header_scan.extent(self._store.connection, subjects.EVENTS)
            self._saved_seq = min(self._saved_seq, stored.stop - 1)
        self._follower = Follower(
            self._store.connection,
            subjects.EVENTS,
            [self._subject.subject],
            self._on_event,
            start_seq=self._saved_seq and self._saved_seq + 1,
            start_ns=self._since_ns,
            capacity=lambda: 2 * _ROUND_MESSAGES - len(self._queue) if self._bytes < _MAX_BYTES else 0,
        )

    async def _fire_round(self) -> None:
        arrivals = [self._queue[index] for index in range(min(_ROUND_MESSAGES, len(self._queue)))]
        fired = await self._earlier.run_ids(self.trigger.id, arrivals[0].time_ns)
        unfired = [arrival for arrival in arrivals if arrival.id not in fired]
        for error in await asyncio.gather(*map(self._fire, unfired), return_exceptions=True):
            if error is not None:
                raise error
        if seq := arrivals[-1].event_seq:
            await self._state.put(last_event_key(self.trigger.id), b"%d" % seq)
            self._saved_seq = seq
        for _ in arrivals:
            self._bytes -= len(self._queue.popleft().body) + _MESSAGE_OVERHEAD_BYTES
        if self._follower:
            self._follower.refill()
        if dropped := self._dropped:
            self._dropped = 0
            reason = f"{dropped} messages came too fast and were dropped: use a subject under event."
            await self._firer.skip(self.trigger, names.new_id(), self._store.clock.now_ns(), reason)

    async def _fire(self, arrival: _Arrival) -> None:
        with contextlib.suppress(InvalidInput, NotFound):
            await self._firer.accept(
                self.trigger, arrival.id, arrival.time_ns, arrival.body, event_seq=arrival.event_seq
            )
