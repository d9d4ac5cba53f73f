"""Who gets a lock, a slot or a rate's tokens, and when. No I/O: `limiter` stores what is decided here.

A request that needs a slot and tokens takes both at one instant. Until then it holds neither, and stands in
the queue of whichever it last lacked.
"""

import heapq
from dataclasses import dataclass, field

from dagnats.definition.model import Definition
from dagnats.protocol.gates import Rate, Ticket, TokenBucket
from dagnats.server.timer.registered_limits import RegisteredLimits


@dataclass(slots=True, eq=False)
class Request:
    key: str
    ticket: Ticket  # as it is stored at `revision`
    revision: int
    granted: bool = False  # its run may know of a grant, so its slot stays taken until it is released
    passed: bool = False  # it has all that it asked for
    lock_holder: "Request | None" = None  # has its lock
    denied: bool = False  # the lock holder's run was found unfinished
    answered: int = 0  # the revision for which its run was sent a verdict
    has_slot: bool = False
    queue: "_Queue | None" = None
    first_revision: int = field(init=False)

    def __post_init__(self) -> None:
        self.first_revision = self.revision

    @property
    def rank(self) -> tuple[int, int, int, int]:
        return self.ticket.rank_ns, self.ticket.number, self.first_revision, id(self)

    @property
    def denied_by(self) -> str:
        """The run that has its lock."""
        return self.lock_holder.ticket.run_id if self.lock_holder else ""


class _Queue:
    """By rank. A request that leaves stays in the heap until it surfaces, or such entries are the most."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, int, int, Request]] = []
        self._size = 0

    def add(self, request: Request) -> None:
        heapq.heappush(self._heap, (*request.rank, request))
        request.queue = self
        self._size += 1

    def remove(self, request: Request) -> None:
        if self.first() is request:  # it may come back, and must not be here twice then
            heapq.heappop(self._heap)
        request.queue = None
        self._size -= 1
        if len(self._heap) > 2 * self._size:
            self._heap = [entry for entry in self._heap if entry[-1].queue is self]
            heapq.heapify(self._heap)

    def first(self) -> Request | None:
        while self._heap and self._heap[0][-1].queue is not self:
            heapq.heappop(self._heap)
        return self._heap[0][-1] if self._heap else None


@dataclass(slots=True)
class _Semaphore:
    """The slots of one concurrency limit, which a ticket names as its `gate`."""

    holders: int = 0
    waiting: _Queue = field(default_factory=_Queue)


@dataclass(slots=True)
class _RateQueue:
    bucket: TokenBucket
    limit_ns: int  # limits that were registered up to then are reflected in its tokens
    waiting: _Queue = field(default_factory=_Queue)
    wake_ns: int = 0


@dataclass(slots=True)
class _Group:
    """The requests that need the same semaphore and the same rate.

    Only the first is in the queue of either, so a backlog of any length moves between them at no cost.
    """

    first: Request
    rest: _Queue = field(default_factory=_Queue)


@dataclass(slots=True)
class Decisions:
    cancelled_runs: list[str] = field(default_factory=list)
    locks: dict[str, Request | None] = field(default_factory=dict)  # new holders, by lock
    buckets: dict[str, TokenBucket] = field(default_factory=dict)
    requests: dict[Request, None] = field(default_factory=dict)  # those that changed, in order


class LimitAllocator:
    def __init__(self) -> None:
        self._locks: dict[str, Request] = {}
        self._semaphores: dict[str, _Semaphore] = {}
        self._rate_queues: dict[str, _RateQueue] = {}  # only those that are not full, or have a queue
        self._groups: dict[tuple[str, str], _Group] = {}
        self._limits = RegisteredLimits()
        self._limits_changed = False
        self._wakeups: list[tuple[int, str]] = []
        self._semaphores_to_serve: set[str] = set()
        self._rates_to_serve: set[str] = set()
        self._decisions = Decisions()

    def restore_lock(self, key: str, holder: Request | None, *, store: bool = False) -> None:
        if holder is None or store:
            self._decisions.locks[key] = holder
        if holder:
            self._locks[key] = holder

    def restore_bucket(self, key: str, bucket: TokenBucket, stored_ns: int) -> None:
        self._rate_queues[key] = _RateQueue(bucket, stored_ns)
        self._rates_to_serve.add(key)

    def register(self, name: str, definition: Definition | None, time_ns: int) -> None:
        """Its limits now hold for the workflow's earlier runs too. What was granted stays granted."""
        self._limits_changed |= self._limits.register(name, definition, time_ns)

    def acquire(self, request: Request) -> None:
        """Its ticket was created. `decide` says when it is granted."""
        self.touch(request)
        ticket = request.ticket
        if request.granted:
            # An earlier limiter's grant may never have left, so sending it now is charged again.
            self._take_slot(request)
            self._ask_for_tokens(request)
        elif not self._take_lock(request):
            return
        elif not ticket.gate:
            self._ask_for_tokens(request)
        elif ticket.rate and (group := self._groups.get((ticket.gate, ticket.rate.key))):
            group.rest.add(request)
        else:
            if ticket.rate:
                self._groups[ticket.gate, ticket.rate.key] = _Group(request)
            self._ask_for_slot(request)

    def touch(self, request: Request) -> None:
        """List a request among the next decisions."""
        self._decisions.requests[request] = None

    def release(self, request: Request) -> None:
        """Its ticket was deleted: it stops waiting, and frees its lock and its slot."""
        self._decisions.requests.pop(request, None)
        self._leave_queue(request)
        self.unlock(request)
        if request.has_slot:
            self._free_slot(request)

    def unlock(self, request: Request) -> None:
        if (lock := request.ticket.lock) and self._locks.get(lock.key) is request:
            del self._locks[lock.key]
            self._decisions.locks[lock.key] = None

    def resolve_lock_conflict(self, request: Request, *, holder_has_ended: bool) -> None:
        """Deny a request whose lock another run has, or let it try again."""
        if request.lock_holder and holder_has_ended:
            self.unlock(request.lock_holder)
            request.lock_holder = None
            self.acquire(request)
        else:
            request.denied = True
            self.touch(request)

    def decide(self, now_ns: int) -> Decisions:
        """Serve the queues, and return all that was decided since the last call."""
        while self._wakeups and self._wakeups[0][0] <= now_ns:
            wake_ns, key = heapq.heappop(self._wakeups)
            if (rate_queue := self._rate_queues.get(key)) and rate_queue.wake_ns == wake_ns:
                rate_queue.wake_ns = 0
                self._rates_to_serve.add(key)
        if self._limits_changed:
            self._limits_changed = False
            self._semaphores_to_serve.update(self._semaphores)
            self._rates_to_serve.update(self._rate_queues)
        while self._semaphores_to_serve or self._rates_to_serve:
            if self._rates_to_serve:
                self._grant_tokens(self._rates_to_serve.pop(), now_ns)
            else:
                self._grant_slots(self._semaphores_to_serve.pop(), now_ns)
        decisions, self._decisions = self._decisions, Decisions()
        return decisions

    @property
    def wake_ns(self) -> int | None:
        """When time alone gives `decide` something to do."""
        return self._wakeups[0][0] if self._wakeups else None

    def _take_lock(self, request: Request) -> bool:
        ticket, lock = request.ticket, request.ticket.lock
        if lock is None or (holder := self._locks.get(lock.key)) is request:
            return True
        if holder is not None and holder.ticket.run_id != ticket.run_id:
            if lock.mode == "skip":
                request.lock_holder = holder
                return False
            # The newer run wins, also when the older one's ticket arrives second.
            loser = min(holder, request, key=lambda each: each.ticket.number)
            self._decisions.cancelled_runs.append(loser.ticket.run_id)
            self._leave_queue(loser)
            if loser is request:
                return False
        self._locks[lock.key] = self._decisions.locks[lock.key] = request
        return True

    def _leave_queue(self, request: Request) -> None:
        if request.queue is None:
            return
        request.queue.remove(request)
        ticket = request.ticket
        if ticket.gate in self._semaphores:
            self._semaphores_to_serve.add(ticket.gate)
        if ticket.rate and ticket.rate.key in self._rate_queues:
            self._rates_to_serve.add(ticket.rate.key)
        self._leave_group(request)

    def _leave_group(self, request: Request) -> None:
        if (rate := request.ticket.rate) is None:
            return
        key = request.ticket.gate, rate.key
        if (group := self._groups.get(key)) is None or group.first is not request:
            return
        if successor := group.rest.first():
            group.rest.remove(successor)
            group.first = successor
            self._ask_for_slot(successor)
        else:
            del self._groups[key]

    def _semaphore(self, name: str) -> _Semaphore:
        return self._semaphores.get(name) or self._semaphores.setdefault(name, _Semaphore())

    def _rate_queue(self, ticket: Ticket, rate: Rate) -> _RateQueue:
        """It will be served, which is also how one that is full goes away."""
        self._rates_to_serve.add(rate.key)
        if rate.key not in self._rate_queues:
            bucket = TokenBucket(rate.limit, 0, rate.limit, rate.period_ns)
            self._rate_queues[rate.key] = _RateQueue(bucket, self._limits.changed_ns(ticket))
        return self._rate_queues[rate.key]

    def _ask_for_slot(self, request: Request) -> None:
        self._semaphore(request.ticket.gate).waiting.add(request)
        self._semaphores_to_serve.add(request.ticket.gate)

    def _ask_for_tokens(self, request: Request) -> None:
        if rate := self._limits.rate(request.ticket):
            self._rate_queue(request.ticket, rate).waiting.add(request)
        else:
            self._grant(request)

    def _take_slot(self, request: Request) -> None:
        if request.ticket.gate:
            self._semaphore(request.ticket.gate).holders += 1
            request.has_slot = True

    def _free_slot(self, request: Request) -> None:
        semaphore = self._semaphores[request.ticket.gate]
        assert semaphore.holders > 0
        semaphore.holders -= 1
        self._semaphores_to_serve.add(request.ticket.gate)

    def _grant_slots(self, name: str, now_ns: int) -> None:
        semaphore = self._semaphore(name)
        while request := semaphore.waiting.first():
            ticket = request.ticket
            if 0 < self._limits.slots(ticket) <= semaphore.holders:
                return
            semaphore.waiting.remove(request)
            if rate := self._limits.rate(ticket):
                rate_queue = self._rate_queue(ticket, rate)
                ahead = rate_queue.waiting.first()
                if (ahead and ahead.rank < request.rank) or not self._has_tokens(
                    rate_queue, ticket, rate, now_ns
                ):
                    rate_queue.waiting.add(request)
                    continue
                self._spend(rate_queue, rate)
            self._take_slot(request)
            self._grant(request)
            self._leave_group(request)
        if not semaphore.holders:
            del self._semaphores[name]

    def _grant_tokens(self, key: str, now_ns: int) -> None:
        rate_queue = self._rate_queues[key]
        bucket = rate_queue.bucket
        _refill(bucket, now_ns)
        wanted = 0
        while request := rate_queue.waiting.first():
            ticket = request.ticket
            rate = self._limits.rate(ticket)
            if rate and not self._has_tokens(rate_queue, ticket, rate, now_ns):
                wanted = min(rate.units, rate.limit)
                break
            rate_queue.waiting.remove(request)
            if ticket.gate and not request.has_slot:
                self._ask_for_slot(request)
                self._grant_slots(ticket.gate, now_ns)  # before a later request can take the tokens
                continue
            if rate:
                self._spend(rate_queue, rate)
            self._grant(request)
        self._rates_to_serve.discard(key)
        wanted = wanted or bucket.limit
        if bucket.tokens >= wanted:  # full and unwanted, which is how a new one starts
            del self._rate_queues[key]
        elif (wake_ns := refilled_at_ns(bucket, wanted)) < rate_queue.wake_ns or not rate_queue.wake_ns:
            rate_queue.wake_ns = wake_ns
            heapq.heappush(self._wakeups, (wake_ns, key))

    def _has_tokens(self, rate_queue: _RateQueue, ticket: Ticket, rate: Rate, now_ns: int) -> bool:
        """The asker's rate replaces the bucket's. A cost above the limit takes a full bucket into debt."""
        bucket = rate_queue.bucket
        _refill(bucket, now_ns)
        # Only once for each registration, or two workflows with different limits would make tokens in turn.
        if (changed_ns := self._limits.changed_ns(ticket)) > rate_queue.limit_ns:
            rate_queue.limit_ns = changed_ns
            bucket.tokens += max(0, rate.limit - bucket.limit)
        if (bucket.limit, bucket.period_ns) != (rate.limit, rate.period_ns):
            bucket.limit, bucket.period_ns = rate.limit, rate.period_ns
            self._decisions.buckets[rate.key] = bucket  # or a successor would refill it at the old rate
        bucket.tokens = min(bucket.tokens, rate.limit)
        return bucket.tokens >= min(rate.units, rate.limit)

    def _spend(self, rate_queue: _RateQueue, rate: Rate) -> None:
        rate_queue.bucket.tokens -= rate.units
        self._decisions.buckets[rate.key] = rate_queue.bucket

    def _grant(self, request: Request) -> None:
        request.granted = request.passed = True
        self.touch(request)


def refilled_at_ns(bucket: TokenBucket, tokens: int) -> int:
    return bucket.last_refill_ns - (bucket.tokens - tokens) * bucket.period_ns // bucket.limit


def _refill(bucket: TokenBucket, now_ns: int) -> None:
    tokens = bucket.tokens + max(0, now_ns - bucket.last_refill_ns) * bucket.limit // bucket.period_ns
    if tokens >= bucket.limit:
        bucket.tokens, bucket.last_refill_ns = bucket.limit, now_ns
    else:  # the part of a token that has accrued is kept
        bucket.tokens, bucket.last_refill_ns = tokens, refilled_at_ns(bucket, tokens)
