"""What a handler does with a task, on any kind of worker, and a record of what it did to the world."""

import asyncio
from collections import Counter, defaultdict

import orjson

from dagnats.core.state import CANCELLED, COMPENSATED, FAILED
from dagnats.definition.model import MAP, PLANNER
from dagnats.protocol import events
from dagnats.protocol.times import SECOND
from dagnats.protocol.versions import FIRST_RULES
from tests.simulator.audit import Violation, step_of
from tests.simulator.workflows import random_result

RUNS_ONCE = "with no fault no task runs twice"
ALL_UNDONE = "a saga's effects are undone as often as they were done"
STORED_FIRST = "a step begins only when the result before it is stored"
HEAD_RUNS_ONCE = "a new worker does not repeat a step that its chain has left behind"
_UNDONE_FOR = ("step ", "workflow timeout", "its parent failed")


class Work:
    def __init__(self, world):
        self.may_repeat = True  # a task may run twice only after a fault
        self._world, self._dice = world, world.dice
        self._first_begun = {}  # by task id, attempt and iteration: the task and the time
        self._done, self._undone = Counter(), Counter()  # by run and step
        self._doers = defaultdict(list)  # by run and step: who did or undid it
        self._repeated = set()  # runs and steps

    def pause(self):
        """Milliseconds for which to put the task off before any work, or 0."""
        return self._dice.pick(1, 400, 2000) if self._dice.chance(self._world.setting.pauses) else 0

    async def do(self, process, task_type, task, slowest=float("inf")):
        """The type and payload of the result. An effect happens just before a task completes."""
        dice, setting = self._dice, self._world.setting
        self._world.note(f"{process.name} runs {task.task_id} of event {task.log_seq}")
        self._check_chain(process, task)
        undoes = self._step_undone_by(task)
        step = task.run_id, undoes or step_of(task.step_id)
        if self._is_repeat(task):
            self._repeated.add(step)
        self._doers[step].append(process)
        slowest = min(slowest, setting.slowest_task)
        ends_at_once = dice.chance(70) if setting.batches else setting.chains and dice.chance(30)
        if not ends_at_once:
            await asyncio.sleep(dice.seconds(dice.pick(0.01, 0.01, 0.01, 0.3, 0.3, slowest)))
        run = self._world.invariants.audits[task.run_id].run
        padding = setting.padding if dice.chance(40) else 0
        kind, payload = random_result(
            dice, task_type, task, failures=setting.failures, padding=padding, sources=run.has_corrected_rules
        )
        if kind == events.STEP_COMPLETED:
            (self._undone if undoes else self._done)[step] += 1
        return kind, payload

    def _check_chain(self, process, task):
        audit = self._world.invariants.audits[task.run_id]
        if not audit.run.function and not self._world.invariants.was_sent(task):
            logged = audit.chained.get((task.step_id, task.log_seq))
            if logged is None or bytes(logged.input) != bytes(task.input):
                raise Violation(STORED_FIRST, f"{process.name} runs {task}, and the log has {logged}")
        went_on_ns = audit.went_on_ns.get(task.step_id, process.born_ns)
        # Two messages of one task both look new.
        if (
            went_on_ns < process.born_ns
            and process.knows_chains
            and self._world.invariants.was_stored_once(task)
        ):
            raise Violation(HEAD_RUNS_ONCE, f"{process.name} runs {task.task_id}")

    def check_sagas(self):
        for run_id, audit in self._world.invariants.audits.items():
            run = audit.run
            is_undone = run.status in (COMPENSATED, FAILED, CANCELLED) and run.error.startswith(_UNDONE_FOR)
            if run.rules == FIRST_RULES or not (is_undone or audit.was_undone_on_request):
                continue
            for step_id, node in run.graph.nodes.items():
                step = run_id, step_id
                # A planner's effects are those of its plan.
                if not (node.step.compensate and node.step.task) or node.step.type == PLANNER:
                    continue
                done, undone = self._done[step], self._undone[step]
                if node.step.type == MAP:  # one call undoes all its items
                    done = int(done > 0 or (step_id in run.steps and run.steps[step_id].output != b""))
                if done != undone and not self._is_excused(audit, node.step, step):
                    raise Violation(ALL_UNDONE, f"{run_id}.{step_id}: done {done} times, undone {undone}")

    def _is_excused(self, audit, definition, step):
        """A deadline passed while a worker had the task, it ran twice, or a fault hit its worker."""
        timed_out = audit.timed_out & {"", definition.id, definition.compensate}
        return timed_out or step in self._repeated or any(each.was_struck for each in self._doers[step])

    def _step_undone_by(self, task):
        node = self._world.invariants.audits[task.run_id].run.graph.nodes.get(task.step_id)
        call = orjson.loads(bytes(task.input)) if node and node.is_aux else {}
        call = call.get("call", call)
        return call.get("original_step")

    def _is_repeat(self, task):
        now, key = self._world.loop.time_ns(), (task.task_id, task.attempt, task.iteration)
        if key not in self._first_begun:
            self._first_begun[key] = task, now
            return False
        first, begun_ns = self._first_begun[key]
        # A sticky task that has not begun in time is sent again, and may begin all the same.
        sent_again_ns = self._world.server.history.times[max(task.log_seq, first.log_seq)]
        if not self.may_repeat and (first.log_seq == task.log_seq or sent_again_ns > begun_ns + SECOND):
            raise Violation(RUNS_ONCE, f"{task.task_id} of event {task.log_seq} has run before")
        return True
