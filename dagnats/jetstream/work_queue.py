"""Takes messages from a durable consumer that allows few deliveries, and runs a job for each.

Past its `max_deliver` a consumer goes silent about a message, and every NAK counts. So a message is
given back as a copy at the end of its queue, with a header for the deliveries that it has used. The
server's last delivery is always traded for such a copy: if a worker dies on a message's last turn, the
message comes once more, marked as spent, and its sender can be told.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from dagnats.errors import Conflict, DagNatsError, TooLarge, Unavailable
from dagnats.jetstream import consumers
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message, delivery_of, header_lines
from dagnats.jetstream.publisher import Publisher
from dagnats.jetstream.puller import ACK, IN_PROGRESS, Puller, nak_after
from dagnats.protocol.times import SECOND

log = logging.getLogger(__name__)

_USED_HEADER = "Dagnats-Used-Deliveries"
_IN_PROGRESS_SECONDS_MAX = 10.0
_RETRY_SECONDS = 0.5
_CANCEL_TIMEOUT_SECONDS = 2.0  # for the `finally` blocks of jobs that were cancelled


@dataclass(frozen=True)
class Source:
    stream: str
    consumer: str
    config: Mapping[str, object]  # used only if the consumer is absent
    ensure_streams: Callable[[Connection], Awaitable[None]]  # they may vanish


class Taken:
    """A message that this process holds. It is kept alive until it is settled or let go."""

    __slots__ = ("_work_queue", "message", "number", "seq", "settled", "superseded", "time_ns")

    def __init__(self, work_queue: "WorkQueue", message: Message, seq: int, number: int) -> None:
        self._work_queue, self.message, self.seq = work_queue, message, seq
        self.time_ns = delivery_of(message).time_ns  # a power cut can give its sequence to another message
        self.superseded = False  # that has happened, so an ack would remove the other
        self.number = number  # of this delivery, from 1
        self.settled = False  # what becomes of it is decided. Set it early to keep `abort` off it

    @property
    def is_last(self) -> bool:
        return 0 < self._work_queue.max_deliver <= self.number

    @property
    def is_spent(self) -> bool:
        """Its last delivery ended with no word from the worker."""
        return 0 < self._work_queue.max_deliver < self.number

    def ack(self) -> None:
        self._acknowledge(ACK)

    def nak(self, delay: float) -> None:
        self._acknowledge(nak_after(int(delay * SECOND)))

    def keep_alive(self) -> None:
        self._work_queue.publisher.connection.publish(self.message.reply, IN_PROGRESS)

    def let_go(self) -> None:
        """Stop keeping it alive. Unless it is settled later, it comes again after the ack wait."""
        if self._work_queue.held.get(self.seq) is self:
            del self._work_queue.held[self.seq]
            self._work_queue.refill()

    def put_back(self) -> None:
        """Move it to the end of its queue, without using up this delivery."""
        if not self.settled and not self._republish():
            self.nak(0)

    def _republish(self) -> bool:
        headers = {name: text for name, text in self.message.headers.items() if not name.startswith("Nats-")}
        headers[_USED_HEADER] = str(self.number - 1)
        headers["Nats-Msg-Id"] = f"dagnats.back.{self.seq}.{self.time_ns}"
        try:
            self._work_queue.publisher.send(
                self.message.subject, self.message.data, header_lines(headers), self._on_copied
            )
        except TooLarge:
            return False
        self.settled = True
        return True

    def _on_copied(self, outcome: int | DagNatsError) -> None:
        self._acknowledge(ACK if isinstance(outcome, int) else nak_after(0))

    def _acknowledge(self, ack: bytes) -> None:
        self.settled = True
        if not self.superseded:
            self._work_queue.answer(self.message.reply, ack)
        self.let_go()


class WorkQueue:
    """Runs at most `slots` jobs at once. It holds at most `spare` more messages, whose jobs have ended."""

    def __init__(
        self,
        publisher: Publisher,
        source: Source,
        job: Callable[[Taken], Awaitable[None]],
        slots: int,
        spare: int,
    ) -> None:
        self.publisher = publisher
        self.held: dict[int, Taken] = {}
        self.max_deliver = 0
        self.stopping = False
        self.aborted = False
        self._source, self._job, self._slots, self._spare = source, job, slots, spare
        self._connection = publisher.connection
        self._loop = asyncio.get_running_loop()
        self._jobs: dict[Taken, asyncio.Task[None]] = {}
        self._waiting: deque[Taken] = deque()  # around a reconnect, more may arrive than there is room for
        self._unsent: list[tuple[str, bytes]] = []
        self._puller: Puller | None = None
        self._rebinding: asyncio.Task[None] | None = None
        self._keeping_alive: asyncio.TimerHandle | None = None
        self._in_progress_seconds = _IN_PROGRESS_SECONDS_MAX
        self._stop_listening: Callable[[], None] = lambda: None

    async def start(self) -> None:
        await self._bind()
        self._stop_listening = self._connection.on_reconnect(self._on_reconnect)
        self._puller = Puller(
            self._connection,
            self._source.stream,
            self._source.consumer,
            self._receive,
            self._capacity,
            on_status=lambda _: self._bind_again(),
            on_silence=self._bind_again,
        )

    async def finish(self) -> None:
        """Take no more messages, and wait for the jobs that are running."""
        await self.stop_taking()
        if jobs := self._other_jobs():
            await asyncio.wait(jobs)

    async def abort(self) -> None:
        """Cancel the jobs, and put back every message that is not settled."""
        self.aborted = True
        try:
            await self.stop_taking()
            if jobs := self._other_jobs():
                for job in jobs:
                    job.cancel()
                await asyncio.wait(jobs, timeout=_CANCEL_TIMEOUT_SECONDS)
        finally:
            for taken in list(self.held.values()):
                taken.put_back()
            self._stop_listening()
            if self._keeping_alive:
                self._keeping_alive.cancel()

    def refill(self) -> None:
        if self._puller:
            self._puller.refill()

    def answer(self, reply: str, ack: bytes) -> None:
        if self._connection.connected:
            self._connection.publish(reply, ack)
        else:
            self._unsent.append((reply, ack))

    def _other_jobs(self) -> list[asyncio.Task[None]]:
        """A job may itself stop its worker."""
        return [job for job in self._jobs.values() if job is not asyncio.current_task()]

    async def stop_taking(self) -> None:
        self.stopping = True
        if self._rebinding:
            self._rebinding.cancel()
        while self._waiting:
            self._waiting.popleft().put_back()
        puller, self._puller = self._puller, None
        if puller:
            await puller.drain()

    def _capacity(self) -> int:
        if self.stopping:
            return 0
        return self._slots - max(len(self._jobs) + len(self._waiting), len(self.held) - self._spare)

    def _receive(self, message: Message) -> None:
        delivery = delivery_of(message)
        if same := self.held.get(delivery.stream_seq):
            if same.time_ns == delivery.time_ns:  # our signs of life did not get through
                same.message = message
                return
            same.superseded = True
        used = message.header(_USED_HEADER) if message.raw_headers else ""
        number = delivery.count + (int(used) if used.isdecimal() and len(used) < 10 else 0)
        taken = self.held[delivery.stream_seq] = Taken(self, message, delivery.stream_seq, number)
        if self.stopping:
            taken.put_back()
        elif 1 < delivery.count == self.max_deliver and not taken.is_spent and taken._republish():
            return
        elif len(self._jobs) < self._slots:
            self._jobs[taken] = self._loop.create_task(self._run(taken))
        else:
            self._waiting.append(taken)

    async def _run(self, taken: Taken) -> None:
        try:
            await self._job(taken)
        except Exception:
            log.exception("could not handle message %d of %s", taken.seq, self._source.stream)
            if not taken.settled:
                taken.nak(_RETRY_SECONDS)
        finally:
            del self._jobs[taken]
            if self._waiting:
                following = self._waiting.popleft()
                self._jobs[following] = self._loop.create_task(self._run(following))
            self.refill()

    async def _bind(self) -> None:
        source = self._source
        await source.ensure_streams(self._connection)
        info = await consumers.within_limits(
            source.stream,
            dict(source.config),
            lambda config: consumers.ensure_consumer(
                self._connection, source.stream, source.consumer, **config
            ),
        )
        if fault := consumers.unfit(source.stream, source.consumer, info["config"]):
            raise Conflict(fault)
        if notice := consumers.paused(source.stream, source.consumer, info):
            log.error("%s", notice)
        self.max_deliver = info["config"].get("max_deliver", -1)
        self._in_progress_seconds = min(
            info["config"].get("ack_wait", 30 * SECOND) / SECOND / 4, _IN_PROGRESS_SECONDS_MAX
        )
        self._keep_alive()

    def _bind_again(self) -> None:
        """The consumer, or even its stream, may be gone."""

        async def bind() -> None:
            try:
                await self._bind()
            except (Unavailable, Conflict) as error:
                log.warning("cannot take messages from %s: %s", self._source.consumer, error)
            await asyncio.sleep(_RETRY_SECONDS)

        if not self.stopping and (self._rebinding is None or self._rebinding.done()):
            self._rebinding = self._loop.create_task(bind(), name=f"bind {self._source.consumer}")

    def _keep_alive(self) -> None:
        if self._keeping_alive:
            self._keeping_alive.cancel()
        self._keeping_alive = self._loop.call_later(self._in_progress_seconds, self._keep_alive)
        for taken in self.held.values():
            taken.keep_alive()

    def _on_reconnect(self) -> None:
        unsent, self._unsent = self._unsent, []
        for reply, ack in unsent:
            self._connection.publish(reply, ack)
        self._keep_alive()
