"""One simulation: a time of faults, then healing, after which everything must come to rest."""

import asyncio
import contextlib
import itertools
import logging
import os
import random
import secrets
from dataclasses import dataclass, field, replace
from unittest import mock

from dagnats.admin.archiving import late_events
from dagnats.errors import DagNatsError
from dagnats.jetstream import api, group_commit, publisher
from dagnats.jetstream.connection import Connection
from dagnats.protocol.times import SECOND
from dagnats.server.orchestrator import batch_sender, recall, shard
from dagnats.store import snapshots
from dagnats.store.layout import Layout
from tests.simulator import archive, clients, faults, workflows
from tests.simulator.audit import Violation
from tests.simulator.dice import Dice
from tests.simulator.fleet import BATCH_FLEETS, FLEETS, FUNCTION_FLEETS, Fleet
from tests.simulator.functions import Functions
from tests.simulator.invariants import NOTHING_LEFT, Invariants
from tests.simulator.loop import VirtualLoop
from tests.simulator.orchestrator import Orchestrator
from tests.simulator.process import open_link
from tests.simulator.server import Server
from tests.simulator.services import start_services
from tests.simulator.work import Work
from tests.simulator.workflows import task_types_of

_QUIESCE_SECONDS_MAX = 1200.0
# Limits that small runs would never reach, each with a value that they do.
_SMALL_LIMITS = (
    (snapshots, "SIZE_BYTES_MAX", 300),
    (shard, "_PULL_MESSAGES", 3),
    (publisher, "WINDOW_MESSAGES", 4),
    (publisher, "BATCH_MESSAGES", 2),
    (group_commit, "_BATCH_MESSAGES_MIN", 2),
    (api, "_PAGE_MESSAGES", 3),
)
_FOR_BATCHES = (
    (clients, "_PAUSES", (0, 1, 3)),
    (batch_sender, "FAN_OUT_MIN", 2),
    (batch_sender, "_BATCHES_MIN", 2),
    (workflows, "_TYPES", ("map",) * 5 + ("normal", "sub_workflow")),
    (workflows, "_LIST_LENGTHS", (3, 6, 9, 10)),
)


class SeedFailed(AssertionError):
    def __init__(self, seed, cause, kind):
        options = f"--seed {seed} --only {kind} --trace"
        super().__init__(f"seed {seed}: {cause}\nTo repeat it: make simulate ARGS='{options}'")
        self.rule = getattr(cause, "rule", type(cause).__name__)


@dataclass(frozen=True)
class Setting:
    runs: int
    faults: int
    failures: int  # percent of tasks
    pauses: int
    slowest_task: float
    fleet: tuple
    padding: int  # of outputs; two such do not fit one message
    wide_sagas: int  # percent of runs
    fault_kinds: tuple = field(default=faults.FAULTS, repr=False)
    archive: bool = False  # finished runs move out of the log, and users come back to them
    functions: bool = False  # users start functions, not graphs
    batches: bool = False  # most steps are maps, and even small ones travel in batches
    chains: bool = False  # workflows are lines of plain steps, and most faults hit workers

    @classmethod
    def random(cls, dice, functions):
        return cls(
            runs=1 + dice.below(3),
            faults=0 if dice.chance(15) else 1 + dice.below(8),
            failures=dice.pick(5, 15, 35),
            pauses=dice.pick(0, 5, 40),
            slowest_task=dice.pick(1.0, 1.0, 6.0, 14.0, 45.0),  # the last outlasts the ack wait
            fleet=dice.pick(*FUNCTION_FLEETS if functions else FLEETS),
            padding=9000 if dice.chance(15) else 0,
            wide_sagas=dice.pick(0, 0, 20, 60),
            fault_kinds=faults.FUNCTION_FAULTS if functions else faults.FAULTS,
        )


def simulate(seed, trouble=None, on_trace=None, **fixed):
    """Returns the world at rest. Raises SeedFailed.

    `trouble` takes the place of the random faults, and `fixed` that of fields of the random `Setting`.
    """
    dice = Dice(random.Random(seed))
    with contextlib.ExitStack() as stack:
        logging.disable(logging.WARNING)
        stack.callback(logging.disable, logging.NOTSET)
        stack.enter_context(mock.patch.object(secrets, "token_hex", lambda _: f"{dice.below(1 << 32):x}"))
        stack.enter_context(mock.patch.object(os, "urandom", random.Random(seed).randbytes))
        stack.enter_context(mock.patch.object(Connection, "open", open_link))
        # An hour's patience, with a silent HTTP worker or the events of no run, outlasts the wait for rest.
        stack.enter_context(mock.patch.object(recall, "_UNQUEUED_NS_MAX", 600 * SECOND))
        stack.enter_context(mock.patch.object(late_events, "_ORPHANED_AFTER", 600 * SECOND))
        for module, name, value in _SMALL_LIMITS + (archive.SMALL_LIMITS if fixed.get("archive") else ()):
            if dice.chance(25):
                stack.enter_context(mock.patch.object(module, name, value))
        if fixed.get("batches"):
            fixed.setdefault("fleet", dice.pick(*BATCH_FLEETS))
            fixed = {"wide_sagas": 0, "padding": 0} | fixed
            for module, name, value in _FOR_BATCHES:
                stack.enter_context(mock.patch.object(module, name, value))
        if fixed.get("chains"):
            fixed.setdefault("fleet", dice.pick(*BATCH_FLEETS))
            fixed = {"runs": 4, "failures": dice.pick(2, 10), "fault_kinds": faults.CHAIN_FAULTS} | fixed
        if fixed.get("archive"):
            fixed = {"functions": seed % 3 == 2, "padding": 0} | fixed
            fixed.setdefault("fleet", dice.pick(*FUNCTION_FLEETS if fixed["functions"] else archive.FLEETS))
        runner = stack.enter_context(asyncio.Runner(debug=False, loop_factory=VirtualLoop))
        runner.get_loop().stand_in_for_time_and_chance(stack, random.Random(seed))
        try:
            return runner.run(_live(dice, trouble, on_trace, fixed))
        except Exception as error:
            kinds = ("archive", "functions", "batches", "chains")
            kind = next((each for each in kinds if fixed.get(each)), "graphs")
            raise SeedFailed(seed, error, kind) from error


async def _live(dice, trouble, on_trace, fixed):
    world, advance = World(dice, on_trace, fixed), shard.advance

    def checked_advance(run, logged):
        world.invariants.before_advance(run, logged)
        return advance(run, logged)

    with (
        mock.patch.object(shard, "advance", checked_advance),
        mock.patch.object(logging.Logger, "handle", lambda _, record: world.on_logged_error(record)),
    ):
        world.spawn(world.play(trouble or (archive.play if world.archive else World.random_faults)))
        try:
            await world.outcome
        finally:
            world.orchestrator.kill()
            for process in (*world.fleet.all, *(world.archive.processes if world.archive else ())):
                process.kill()
                world.loop.resume(process)  # so that its tasks can be cancelled
    return world


class World:
    def __init__(self, dice, on_trace, fixed):
        self.dice, self.loop = dice, asyncio.get_running_loop()
        self.setting = replace(Setting.random(dice, fixed.get("functions")), **fixed)
        self.outcome = self.loop.create_future()
        self.loop.set_exception_handler(self._on_loop_error)
        self._on_trace = on_trace
        self._is_troubled = False
        self._tasks = set()
        self._users = {}  # by run id
        self._names = (f"orchestrator{number}" for number in itertools.count(1))
        layout = Layout(shards=dice.pick(1, 2), replicas=dice.pick(1, 3), group_commit=dice.chance(20))
        self.server = Server(self.loop, dice, layout, max_payload=16 << 10)
        if layout.replicas > 1:
            self.server.replica_lag_ns = dice.pick(0, SECOND // 50, SECOND)
        self.functions = Functions(self) if self.setting.functions else None
        self.graphs = clients.register_workflows(self)
        self.invariants = Invariants(self.server, self.graphs, self.functions)
        self.task_types = task_types_of(each for each in self.graphs.values() if not each.is_function)
        self.work, self.fleet = Work(self), Fleet(self)
        start_services(self)
        self.start_orchestrator()
        self.archive = archive.Archive(self) if self.setting.archive else None
        if on_trace:
            self._trace_all()

    async def play(self, trouble):
        for _ in range(self.setting.runs):
            self.add_user()
        await trouble(self)
        self.note("all is healed")
        await asyncio.wait(self._users.values())
        deadline = self.loop.time() + _QUIESCE_SECONDS_MAX
        while violation := self._unfinished():
            if self.loop.time() > deadline:
                raise violation
            await asyncio.sleep(1)
        if self.archive:
            await self.archive.check_all_has_moved()
        if not self.work.may_repeat:
            self.invariants.check_no_timer_is_left()
        self.work.check_sagas()
        if self.functions:
            self.functions.check_ends()
        self.finish(None)

    def _unfinished(self):
        violation = self.invariants.unfinished(self._users, self.orchestrator)
        return violation or (None if self.fleet.is_idle else Violation(NOTHING_LEFT, "a worker is busy"))

    async def random_faults(self):
        if not self.setting.faults:
            self.work.may_repeat = False
            return
        self._is_troubled = True
        for _ in range(self.setting.faults):
            if self.dice.chance(30) or all(audit.run.finished for audit in self.invariants.audits.values()):
                self.add_user()
            await asyncio.sleep(self.dice.seconds(self.dice.pick(0.05, 0.5, 4)))
            fault = self.dice.pick(*self.setting.fault_kinds)
            self.note(f"fault: {fault.__name__}")
            await fault(self)
        await asyncio.sleep(self.dice.seconds(10))
        self._is_troubled = False
        for link in self.server.links:
            link.latency = 0.002

    def misbehaves(self, percent):
        return self._is_troubled and self.dice.chance(percent)

    def tell(self, event, message_id):
        """Write an event from outside: late, and perhaps again past the duplicate window."""
        delay = self.dice.seconds(3 if self.misbehaves(20) else 0.005)
        self.loop.call_later(delay, self.server.append, event, message_id)
        if self.misbehaves(15):
            self.loop.call_later(delay + self.dice.seconds(15), self.server.append, event, message_id)

    def start_orchestrator(self):
        self.orchestrator = Orchestrator(self, next(self._names))

    async def replace_orchestrator(self, downtime):
        """The lease moves only after the old owner's last write has landed."""
        await asyncio.sleep(max(downtime, self.orchestrator.link.sent_until - self.loop.time()))
        self.start_orchestrator()

    def add_user(self):
        run_id = f"run{len(self._users)}"
        use = clients.use_a_function if self.functions else clients.use_a_run
        self._users[run_id] = self.spawn(use(self, run_id))

    def spawn(self, job, context=None):
        task = self.loop.create_task(job, context=context)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)
        return task

    def note(self, text):
        if self._on_trace and not self.outcome.done():
            self._on_trace(f"{self.loop.time():10.4f} {text}")

    def _trace_all(self):
        self.note(f"{self.setting} {self.server.layout}")
        if self.functions:
            self.note(str(self.functions.programs))
        for stored in self.server.bucket("workflow_defs").live():
            self.note(stored.message.data.decode())
        self.server.observers.insert(0, lambda link, message: self.note(f"{link.name} -> {message.subject}"))
        for stream in self.server.streams.values():
            if stream is self.server.bucket("workers"):  # its entries name this machine and process
                continue
            stream.listeners.insert(
                0,
                lambda stored: self.note(
                    f"  {stored.seq} {stored.message.subject} "
                    + stored.message.data[:400].decode(errors="replace")
                ),
            )

    def _on_task_done(self, task):
        self._tasks.discard(task)
        if not task.cancelled() and task.exception():
            self.finish(task.exception())

    def on_logged_error(self, record):
        """The engine survives an error in its own code, or in a check that it calls. The seed must not."""
        if record.exc_info and not isinstance(record.exc_info[1], DagNatsError):
            self.finish(record.exc_info[1])

    def _on_loop_error(self, loop, context):
        # Without a handle, it is of a background task that nothing waited for, or that was left waiting.
        if "handle" in context or not isinstance(context.get("exception"), DagNatsError | None):
            self.finish(context["exception"])

    def finish(self, error):
        if self.outcome.done():
            return
        if error:
            self.outcome.set_exception(error)
        else:
            self.outcome.set_result(None)
