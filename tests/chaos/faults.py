"""Stops, kills and freezes the rig's processes and breaks its links, at random. Each fault heals itself."""

import asyncio
import contextlib
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import psutil

from bench.cluster import SERVERS
from bench.lab import BenchError, family
from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.store.cluster.members import list_members
from tests.chaos.history import Outage
from tests.chaos.partitions import BLACK_HOLE, CUT, FLAP, break_links, workers_behind
from tests.chaos.rig import ACK_WAIT, HTTP_WORKERS, NATS_USERS, NATS_WORKERS, NODES, WORKERS, Rig

# By how often each is chosen.
_TARGETS = {
    "nats": 6,
    "leadership": 3,
    "orchestrator": 4,
    "timer": 3,
    "bridge": 1,
    "worker": 2,
    "node": 1,
    "function worker": 3,
    "double": 3,
}
_LINKS = {"routes": 3, "client links": 4}
_STOPS = {"worker": 4, "node": 1}
_SHARE_OF_STOPS = 0.2  # among the faults, once kills have begun
_STREAMS = (
    subjects.HISTORY,
    subjects.HISTORY,
    subjects.TASKS,
    subjects.TIMERS,
    subjects.EVENTS,
    "KV_workflow_runs",
    "KV_members",
    "KV_concurrency_runs",
    "KV_concurrency_tasks",
    "KV_event_waiters",
)
_PAUSE = (0.5, 3.0)
_STOP_PAUSE = (0.3, 1.5)
_DOWNTIME = (0.0, 2.0)  # after a graceful stop
# On both sides of the duplicate window and of a membership's life.
_DURATION = (0.5, 9.0)
_LONG_DURATION = (9.0, 20.0)  # past an ack wait, and until clients give a frozen server up
_LOOK_UP_TIMEOUT = 1.0
_TIMER_SLACK_NS = SECOND // 10  # a sleep may end early by the wall clock


class Faults:
    """The seed fixes the plan. What each fault meets depends on timing too."""

    def __init__(self, rig: Rig, dice: random.Random, say: Callable[[str], None]) -> None:
        self.counts: Counter[str] = Counter()
        self.outages: list[Outage] = []
        self.bad_stops: list[str] = []
        self._rig, self._dice, self._say = rig, dice, say
        self._roles: dict[int, str] = {}  # by pid
        self._afflicted: set[str] = set()

    async def run(self, seconds: float, graceful_seconds: float) -> None:
        """Returns once all is healed. It begins with graceful stops alone, so nothing excuses a repeat."""
        elapsed = 0.0
        async with asyncio.TaskGroup() as faults:
            while True:
                is_graceful = elapsed < graceful_seconds
                pause = self._dice.uniform(*(_STOP_PAUSE if is_graceful else _PAUSE))
                if (elapsed := elapsed + pause) > seconds:
                    return
                await asyncio.sleep(pause)
                stops = is_graceful or self._dice.random() < _SHARE_OF_STOPS
                targets, inflict = (_STOPS, self._stop) if stops else (_TARGETS | _LINKS, self._inflict)
                [target] = self._dice.choices(list(targets), list(targets.values()))
                faults.create_task(inflict(target, random.Random(self._dice.random())))

    async def run_partitions(self, seconds: float) -> None:
        """As `run`, with broken links alone."""
        elapsed = 0.0
        async with asyncio.TaskGroup() as faults:
            while (elapsed := elapsed + (pause := self._dice.uniform(*_PAUSE))) <= seconds:
                await asyncio.sleep(pause)
                [target] = self._dice.choices(list(_LINKS), list(_LINKS.values()))
                faults.create_task(self._inflict(target, random.Random(self._dice.random())))

    async def _stop(self, target: str, dice: random.Random) -> None:
        name, seconds = dice.choice(WORKERS if target == "worker" else NODES), dice.uniform(*_DOWNTIME)
        if name in self._afflicted or not self._rig.is_up(name):
            return
        self._afflicted.add(name)
        self._record(target, f"stop {name} gracefully for {seconds:.1f} s")
        try:
            await self._rig.stop(name)
        except BenchError as error:
            self.bad_stops.append(str(error))
        await asyncio.sleep(seconds)
        self._rig.start(name)
        self._afflicted.remove(name)

    async def _inflict(self, target: str, dice: random.Random) -> None:
        seconds = dice.uniform(*(_LONG_DURATION if dice.random() < 0.15 else _DURATION))
        freeze = dice.random() < 0.5
        if target == "leadership":
            await self._move_leader(dice)
        elif target == "routes":
            await self._break_routes(dice, seconds)
        elif target == "client links":
            await self._break_client_links(dice, seconds)
        elif target == "nats":
            stream = dice.choice(_STREAMS)
            leader = await self._leader_of(stream)
            name = leader if leader and dice.random() < 0.7 else dice.choice(SERVERS)
            note = f", the leader of {stream}," if name == leader else ""
            if self._afflicted.isdisjoint(SERVERS):  # two must be up for there to be a store
                await self._strike(target, name, note, seconds, freeze)
        elif target == "function worker":
            await self._strike("worker", dice.choice(NATS_WORKERS), "", seconds, freeze)
        elif target == "double":  # it thaws with functions that the other worker has taken over
            seconds = ACK_WAIT / SECOND + dice.uniform(0, 3)
            await self._strike(
                "worker", dice.choice(NATS_WORKERS), ", past its ack wait,", seconds, freeze=True
            )
        elif target in ("worker", "node"):
            await self._strike(
                target, dice.choice(WORKERS if target == "worker" else NODES), "", seconds, freeze
            )
        else:
            await self._strike_child(dice.choice(NODES), target, seconds, freeze)

    async def _strike(self, target: str, name: str, note: str, seconds: float, freeze: bool) -> None:
        if name in self._afflicted:
            return
        self._afflicted.add(name)
        description = f"{'freeze' if freeze else 'kill'} {name}{note} for {seconds:.1f} s"
        holds_for = seconds if freeze and target == "nats" else None
        with self._outage(target, description, (name,) if target == "worker" else WORKERS, holds_for):
            if freeze:
                await _freeze(family(self._rig.running[name]), seconds)
            else:
                self._rig.kill(name)
                await asyncio.sleep(seconds)
                self._rig.start(name)
        self._afflicted.remove(name)

    async def _strike_child(self, node: str, role: str, seconds: float, freeze: bool) -> None:
        with contextlib.suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_LOOK_UP_TIMEOUT):
                self._roles |= {member.pid: member.role for member in await list_members(self._rig.store)}
        if node in self._afflicted:
            return
        victims = [child for child in family(self._rig.running[node]) if self._roles.get(child.pid) == role]
        # A bridge passes on the calls for tasks that its peer holds. A timer has no part in a delivery.
        workers = {"orchestrator": WORKERS, "bridge": HTTP_WORKERS, "timer": ()}[role]
        if victims and freeze:
            with self._outage(role, f"freeze the {role} of {node} for {seconds:.1f} s", workers):
                await _freeze(victims, seconds)
        elif victims:
            with self._outage(role, f"kill the {role} of {node}", workers):
                _each(victims, psutil.Process.kill)

    async def _break_routes(self, dice: random.Random, seconds: float) -> None:
        """Those of one server, or only those between two, which both still reach the third."""
        how, servers = dice.choice((CUT, BLACK_HOLE, FLAP)), dice.sample(SERVERS, dice.choice((1, 1, 2)))
        if not self._afflicted.isdisjoint(SERVERS):
            return
        self._afflicted.update(servers)
        description = f"{how} the routes of {' to '.join(servers)} for {seconds:.1f} s"
        with self._outage("routes", description, WORKERS, _holds_for(how, seconds)):
            await break_links(self._rig.network.routes_of(*servers), how, seconds, dice)
        self._afflicted.difference_update(servers)

    async def _break_client_links(self, dice: random.Random, seconds: float) -> None:
        how, process = dice.choice((CUT, BLACK_HOLE, FLAP)), dice.choice(NATS_USERS)
        servers = sorted(dice.sample(SERVERS, dice.randint(1, len(SERVERS))))
        if (name := f"the links of {process}") in self._afflicted:
            return
        self._afflicted.add(name)
        links = [each for each in self._rig.network.client_links if each.source == process]
        description = f"{how} {name} to {', '.join(servers)} for {seconds:.1f} s"
        holds_for = _holds_for(how, seconds) if process in NODES else None
        with self._outage("client links", description, workers_behind(process), holds_for):
            await break_links([link for link in links if link.server in servers], how, seconds, dice)
        self._afflicted.remove(name)

    async def _move_leader(self, dice: random.Random) -> None:
        """As a server does that shuts down, or an operator who balances the cluster."""
        shard = subjects.shard_consumer(dice.randrange(self._rig.store.layout.shards))
        kind, name = dice.choice(
            [("STREAM", dice.choice(_STREAMS)), ("CONSUMER", f"{subjects.HISTORY}.{shard}")]
        )
        workers = WORKERS if name in (subjects.HISTORY, subjects.TASKS) else ()
        with (
            self._outage("leadership", f"move the leader of {name}", workers),
            contextlib.suppress(Unavailable),
        ):
            await api.request(self._rig.store.connection, f"{kind}.LEADER.STEPDOWN.{name}")

    async def _leader_of(self, stream: str) -> str:
        with contextlib.suppress(Unavailable):
            connection = self._rig.store.connection
            info = await api.request(connection, f"STREAM.INFO.{stream}", timeout=_LOOK_UP_TIMEOUT)
            return str(info["cluster"].get("leader", ""))
        return ""

    @contextlib.contextmanager
    def _outage(
        self, target: str, description: str, workers: tuple[str, ...], holds_for: float | None = None
    ) -> Iterator[None]:
        """`holds_for` is the least time for which it holds back the engine's writes, if it does."""
        self._record(target, description)
        began = time.time_ns()
        yield
        releases_from = None if holds_for is None else began + int(holds_for * SECOND) - _TIMER_SLACK_NS
        self.outages.append(Outage(description, workers, began, time.time_ns(), releases_from))

    def _record(self, target: str, description: str) -> None:
        self.counts[target] += 1
        self._say(description)


def _holds_for(how: str, seconds: float) -> float | None:
    return {BLACK_HOLE: seconds, FLAP: 0.0}.get(how)


async def _freeze(processes: Sequence[psutil.Process], seconds: float) -> None:
    _each(processes, psutil.Process.suspend)
    try:
        await asyncio.sleep(seconds)
    finally:
        _each(processes, psutil.Process.resume)


def _each(processes: Sequence[psutil.Process], act: Callable[[psutil.Process], None]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):  # psutil also sees to a pid that was used again
            act(process)
