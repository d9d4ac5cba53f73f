"""The real archiver beside the engine, with users who come back to their runs, and one who reads them."""

import asyncio
import contextlib
import itertools

from dagnats.admin.archiving import archiver, late_events, purging
from dagnats.admin.unused_revisions import UnusedRevisions
from dagnats.core.state import FAILED
from dagnats.errors import Unavailable
from dagnats.jetstream.message import Message, expect_header, id_header
from dagnats.protocol import events, subjects, wire
from dagnats.protocol.times import SECOND
from dagnats.server.timer.archiving import archive_runs
from dagnats.store import snapshots
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs
from dagnats.store.segments import SegmentGone
from dagnats.store.store import Store
from tests.simulator import faults, fleet
from tests.simulator.archive_audit import ALL_MOVES, READS_THE_SAME, REVISIONS_STAY, ArchiveAudit
from tests.simulator.audit import Violation
from tests.simulator.foreign import MinimalWorker
from tests.simulator.process import Process
from tests.simulator.server import message_of
from tests.simulator.streams import Refusal

SMALL_LIMITS = (
    (archiver, "_MERGED_SEGMENTS", 2),
    (purging, "BULK_MESSAGES_MIN", 1),
    (late_events, "_ORPHANED_AFTER", 0),
)
# A minimal worker's late result leaves a mark in the run's state, which the checker's fold would keep.
FLEETS = tuple(each for each in fleet.FLEETS if MinimalWorker not in each)
_WRITES = ("$O.", "$KV.cursors.", "$KV.workflow_runs.", "$JS.API.STREAM.PURGE.", "$JS.API.STREAM.MSG.DELETE.")
_ROUNDS = 3
_SETTLE_SECONDS_MAX = 1500


class _User(Process):
    async def open_store(self):
        store = Store(self.link, self.world.server.layout)
        while True:
            with contextlib.suppress(Unavailable):
                await store.clock.start()
                return store
            await asyncio.sleep(0.1)


class Archiver(_User):
    async def serve(self):
        sync_ns = self.dice.pick(0, 0, 3 * SECOND, None)
        await archive_runs("0", sync_ns, await self.open_store(), self.stopping)


class Reader(_User):
    def __init__(self, world, audit):
        super().__init__(world, "reader")
        self._audit, self.wanted = audit, asyncio.Queue()

    async def serve(self):
        store = await self.open_store()
        runs = Runs(store, Definitions(store))
        while True:
            run_id = await self.wanted.get()
            before = list(self._audit.logs[run_id])
            read = [entry.seq async for entry in runs._entries(run_id, 1, 0)]
            self._audit.check_read(run_id, before, _with_repeated_ends(self._audit.logs[run_id], read))
            least = self.world.invariants.audits[run_id].run.seq
            run = await runs.load(run_id)
            if run is None or not self.world.invariants.is_state_since(run, least):
                raise Violation(READS_THE_SAME, f"{run_id} is read as {run}, after event {least}")
            self.wanted.task_done()


class _SlowSearch(UnusedRevisions):
    async def _logged(self):
        await asyncio.sleep(25)  # long enough for a run to move
        async for found in super()._logged():
            yield found


class RevisionSweeper(_User):
    """It only searches, as if every revision had been replaced long ago."""

    async def serve(self):
        store = await self.open_store()
        while True:
            await asyncio.sleep(5)
            named = {audit.run.revision for audit in self.world.invariants.audits.values()} - {""}
            with contextlib.suppress(Unavailable, SegmentGone):
                if unnamed := await _SlowSearch(store)._unnamed(named):
                    raise Violation(REVISIONS_STAY, f"{unnamed} would be removed")


async def play(world):
    """In the place of the random faults, which it has too."""
    await world.archive.play()


class Archive:
    def __init__(self, world):
        self._world, self._dice = world, world.dice
        self.audit = ArchiveAudit(world)
        self._numbers = itertools.count()
        self._spoiled = set()
        self._reader = Reader(world, self.audit)
        self._revisions = RevisionSweeper(world, "revisions")
        self._archivers = [self._start()]
        self._trouble = None  # it is called before the archiver's next write of some kind
        world.server.observers.append(self._on_message)

    async def play(self):
        world = self._world
        for _ in range(_ROUNDS):
            self._trouble = self._dice.pick(*_WRITES), self._dice.below(3)
            visits = world.spawn(self._visit_for(self._dice.pick(5, 40)))
            await world.random_faults()
            await visits
            await asyncio.sleep(self._dice.pick(0, 12, 30))
        self._trouble = None
        world.work.may_repeat = True

    async def check_all_has_moved(self):
        world = self._world
        deadline = world.loop.time() + _SETTLE_SECONDS_MAX
        self._note_spoiled()
        while left := self._left():
            if world.loop.time() > deadline:
                raise Violation(ALL_MOVES, f"{[(each.seq, each.message.subject) for each in left]} are left")
            await asyncio.sleep(5)
        self._read_all()
        await self._reader.wanted.join()

    @property
    def processes(self):
        return self._reader, self._revisions, *self._archivers

    def _left(self):
        server = self._world.server
        stored = (*server.history.live(), *server.bucket(snapshots.BUCKET).live())
        return [each for each in stored if each.message.subject.rpartition(".")[2] not in self._spoiled]

    def _note_spoiled(self):
        """A finished run whose snapshot a fault has taken or damaged waits for `dagnats rebuild`."""
        bucket = self._world.server.bucket(snapshots.BUCKET)
        for run_id, audit in self._world.invariants.audits.items():
            saved = bucket.last(f"$KV.{snapshots.BUCKET}.{snapshots.key(run_id)}")
            is_archived = audit.run.completed_at in self.audit.endings[run_id]
            has_snapshot = saved is not None and not saved.message.header("KV-Operation")
            if (has_snapshot or not is_archived) and not (saved and snapshots.decode(saved.message)):
                self._spoiled.add(run_id)

    def _start(self):
        return Archiver(self._world, f"archiver{next(self._numbers)}")

    def _read_all(self):
        for run_id in self._world.invariants.audits:
            self._reader.wanted.put_nowait(run_id)

    def _on_message(self, link, message):
        """Things happen just where the archiver writes."""
        if not (link.name.startswith("archiver") and message.subject.startswith(_WRITES)):
            return
        if self._reader.wanted.empty() and self._dice.chance(30):
            self._read_all()
        if not self._trouble:
            return
        if self._dice.chance(4):
            self._world.loop.call_later(self._dice.seconds(0.01), self._visit)
        prefix, count = self._trouble
        if message.subject.startswith(prefix):
            self._trouble = prefix, count - 1
            if not count:
                self._world.spawn(self._strike(self._archivers[-1]))

    async def _strike(self, victim):
        dice = self._dice
        self._world.note(f"fault: {victim.name}")
        match dice.below(4):
            case 0:
                faults.crash_at_write(victim, 1 + dice.below(3))
                await victim.dead.wait()
                await asyncio.sleep(dice.pick(0, 20))
                self._archivers.append(self._start())
            case 1:  # its lease passes on, and it wakes without knowing
                victim.freeze()
                self._archivers.append(self._start())
                await asyncio.sleep(dice.pick(1, 20, 60))
                victim.thaw()
                await asyncio.sleep(dice.seconds(10))
                victim.kill()
            case 2:  # what it has sent arrives after its successor's work
                victim.link.stall(dice.pick(20, 60), sending=True, receiving=False)
                self._archivers.append(self._start())
                await asyncio.sleep(dice.seconds(10))
                victim.kill()
            case 3:
                victim.link.loss = dice.pick(5, 30)
                await asyncio.sleep(dice.seconds(40))
                victim.link.loss = 0

    async def _visit_for(self, seconds):
        for _ in range(6):
            await asyncio.sleep(self._dice.seconds(seconds / 3))
            self._visit()

    def _visit(self):
        """Resume an ended run, or repeat its start as the first release does, or repeat any other event."""
        world, dice = self._world, self._dice
        ended = [audit.run for audit in world.invariants.audits.values() if audit.run.finished]
        if not ended:
            return
        run = dice.pick(*ended)
        first, *rest = self.audit.logs[run.run_id].values()
        if run.status == FAILED and dice.chance(50):
            event = wire.Event(events.WORKFLOW_RESUMED, run.run_id)
            world.server.append(event, f"{run.run_id}.again.{next(self._numbers)}")
        elif dice.chance(50) and first.seq == run.first_seq:
            self._repeat(run, first.message, expect_header(0))
        elif late := [each for each in rest if _is_late(each.message)]:
            self._repeat(run, dice.pick(*late).message)

    def _repeat(self, run, message: Message, condition=""):
        headers = id_header(message.header("Nats-Msg-Id")) + condition
        with contextlib.suppress(Refusal):
            self._world.server.history.store(message_of(subjects.history(run.run_id), message.data, headers))


def _is_late(message):
    if b'"chained":true' in message.data:  # its worker sends it only with a condition
        return False
    kinds = (events.STEP_COMPLETED, events.STEP_FAILED, events.CHILD_COMPLETED, events.SLOT_GRANTED)
    kinds += (events.STEP_STARTED, events.FUNCTION_MESSAGE)
    return any(f'"type":"{kind}"'.encode() in message.data[:60] for kind in kinds)


def _with_repeated_ends(log, read):
    """A reader passes over a second copy of a note that ends the run."""
    ids = {log[seq].message.header("Nats-Msg-Id") for seq in read if seq in log}
    ends = (events.WORKFLOW_COMPLETED, events.WORKFLOW_FAILED)
    copies = {
        seq
        for seq, stored in log.items()
        if (id := stored.message.header("Nats-Msg-Id")) in ids and any(end in id for end in ends)
    }
    return sorted(copies - set(read) | set(read)) if copies - set(read) else read
