"""Records what each execution of a function sees, and checks that against the others and the log."""

import itertools
from collections import defaultdict

import orjson

from dagnats import WorkflowContext
from dagnats.core.state import CANCELLED, COMPLETED, FAILED
from dagnats.protocol import events, functions, wire
from dagnats.worker.functions import nats_logs, runner  # noqa: F401  (loaded early, to get the virtual clock)
from tests.simulator.audit import Violation
from tests.simulator.programs import CHILD, PARENT, TOPICS, Interpreter, random_options, random_program
from tests.simulator.work import RUNS_ONCE

STORED_STEPS_STAY = "no stored step runs again"
ONE_HISTORY = "no function goes on with a result that did not count"
SAME_REPLAY = "every execution of a function sees the same"
MESSAGES_IN_ORDER = "each message is received once, in order"
CLEAN_UP = "finally steps run when their block is left, and only then"
TRUE_END = "a run ends as its function did"

_ENDS_WITHOUT_FUNCTION = ("keep dying", "without having called")


class Functions:
    def __init__(self, world):
        dice = world.dice
        self._world = world
        self.programs = {
            PARENT: random_program(dice, (CHILD, CHILD, "child", "unknown")),
            CHILD: random_program(dice, ("child",))[:1],
        }
        self._options = {name: random_options(dice) for name in self.programs}
        self._limits = {
            name: dice.pick(*({},) * 4, {"max_steps": 2}, {"max_runs": 1}) for name in self.programs
        }
        self._numbers = itertools.count(1)
        # By run, then by generation and attempt: the most that any execution has seen. A resume begins anew.
        self._seen = defaultdict(dict)
        self._paths = {}  # by the number that a step gives
        self._counted = {}  # by run and path: the result that counts, its sequence and its turn
        self._begun = set()
        self._sent = defaultdict(list)  # by run and topic, in the log's order
        self._forced = set()

    def add_to(self, worker, process=None, concurrency=1):
        """Returns the workflows."""

        async def carry_out(generation: int, ctx: WorkflowContext):
            interpreter = Interpreter(process, ctx, self._recorder(process, ctx, generation))
            return await interpreter.main(self.programs[ctx.workflow], generation)

        workflows = []
        for name, options in self._options.items():
            workflows.append(worker.workflow(name, concurrency=concurrency, **options)(carry_out))
            if self._limits[name]:
                workflows[-1].concurrency(**self._limits[name])
        return workflows

    # What the log says

    def on_event(self, logged, audit):
        """Before the audit folds it."""
        event, run = logged.event, audit.run
        if event.type == events.FUNCTION_STEP_COMPLETED and audit.is_of_present_turn(event):
            number = int(bytes(event.payload))
            result = number, logged.seq, event.iteration or 0
            self._counted.setdefault((run.run_id, self._paths[number]), result)
        elif event.type == events.FUNCTION_MESSAGE and not run.finished:
            message = wire.decode(functions.MESSAGE, event.payload)
            if (value := orjson.loads(bytes(message.value))) not in self._sent[run.run_id, message.topic]:
                self._sent[run.run_id, message.topic].append(value)
        elif event.type == events.FUNCTION_SUSPENDED:
            if mismatch := wire.decode(functions.SUSPENSION, event.payload).mismatch:
                self._fail(SAME_REPLAY, run.run_id, mismatch)
        elif event.type == events.WORKFLOW_CANCELLED and event.payload:
            self._forced.add(run.run_id)

    # What the code does

    def on_step_begun(self, process, ctx, path):
        """Returns the step's result. A turn that does not yet know it was shut out may run a stored step."""
        run_id, turn = ctx.run_id, ctx._assignment.turn.task
        self._world.note(f"{process.name} runs {run_id} {path} as {ctx.step_id} in turn {turn.iteration}")
        if not any(("call", path) == each[:2] for seen in self._seen[run_id].values() for each in seen):
            self._fail(CLEAN_UP, run_id, f"{path} runs, though its function was being put aside")
        if (counted := self._counted.get((run_id, path))) and counted[1] < turn.log_seq:
            self._fail(STORED_STEPS_STAY, run_id, f"{path} runs after its result, event {counted[1]}")
        key = run_id, path, turn.attempt, ctx.attempt
        if key in self._begun and not self._world.work.may_repeat:
            self._fail(RUNS_ONCE, run_id, f"attempt {ctx.attempt} of {path} has run before")
        self._begun.add(key)
        self._paths[number := next(self._numbers)] = path
        return number

    def _recorder(self, process, ctx, generation):
        run_id, run, positions = ctx.run_id, ctx._execution.history.run, itertools.count()
        attempt = run.steps[functions.STEP_ID].attempts if run else 1
        seen = self._seen[run_id].setdefault((generation, attempt), [])

        def note(kind, path, value):
            entry = kind, path, value, ctx.now()  # which raises once the function is put aside
            position = next(positions)
            self._world.note(f"{process.name} sees {run_id} #{position} {entry[:3]}")
            if kind == "run" and value != self._counted.get((run_id, path), [None])[0]:
                self._fail(ONE_HISTORY, run_id, f"{process.name} goes on with {value} for {path}")
            if position == len(seen):
                seen.append(entry)
                if kind == "receive":
                    self._check_received(run_id, value[0], (generation, attempt))
            elif seen[position] != entry:
                self._fail(SAME_REPLAY, run_id, f"{process.name} sees {entry}, not {seen[position]}")

        return note

    def _received(self, run_id, topic, last):
        """By the last attempt of each generation, up to the generation and attempt `last`."""
        seen = {key[0]: each for key, each in sorted(self._seen[run_id].items()) if key <= last}
        entries = itertools.chain.from_iterable(seen.values())
        return [value for kind, _, value, _ in entries if kind == "receive" and value[0] == topic]

    def _check_received(self, run_id, topic, last):
        received, sent = self._received(run_id, topic, last), self._sent[run_id, topic]
        if received != sent[: len(received)]:
            self._fail(MESSAGES_IN_ORDER, run_id, f"it received {received} of {sent}")

    # At rest

    def check_ends(self):
        for run_id, audit in self._world.invariants.audits.items():
            run = audit.run
            step = run.steps.get(functions.STEP_ID)
            if not (step and step.attempts) or run_id in self._forced:  # it may end before it begins
                continue
            if not any(cause in run.error for cause in _ENDS_WITHOUT_FUNCTION):
                self._check_end(run)

    def _check_end(self, run):
        run_id, last = run.run_id, (run.function.generation, run.steps[functions.STEP_ID].attempts)
        seen = self._seen[run_id].get(last, [])
        ended = {path for kind, path, *_ in seen if kind in ("run", "error")}
        for kind, path, *_ in seen:
            if kind == "try" and "x" not in path and f"{path}f" not in ended:  # no one waits for a left loser
                self._fail(CLEAN_UP, run_id, f"it is {run.status}, and {path} was not cleaned up")
        errors = [value for kind, _, value, _ in seen if kind == "end"]
        if not errors:
            self._fail(TRUE_END, run_id, f"it is {run.status} ({run.error}), and its function has not ended")
            return
        if run.function.interruption:
            expected = FAILED if "timeout" in run.function.interruption.error else CANCELLED
        else:
            expected = FAILED if errors[0] else COMPLETED
        if run.status != expected:
            self._fail(TRUE_END, run_id, f"it is {run.status} ({run.error}), not {expected}")
        for topic in TOPICS if run.status == COMPLETED else ():
            unread = [orjson.loads(value) for _, value in run.function.unread.get(topic, ())]
            received, sent = self._received(run_id, topic, last), self._sent[run_id, topic]
            if received + unread != sent:
                self._fail(MESSAGES_IN_ORDER, run_id, f"of {sent} it received {received}, and left {unread}")

    def _fail(self, rule, run_id, detail):
        """Not by raising, which the worker would take for a failure of the user's code."""
        self._world.finish(Violation(rule, f"run {run_id}: {detail}"))
