"""The manual's rules for sources, branches, maps and pauses, written again without the engine's code."""

import contextlib
import json
import math
import operator
from collections import Counter

from dagnats.core import actions
from dagnats.protocol import events, names

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_STARTS = (actions.Dispatch, actions.Spawn, actions.RequestApproval, actions.Respond)


class _Missing(Exception):
    pass


class _NoOutput(_Missing):
    pass


class Model:
    def __init__(self, run, fail):
        self._run, self._fail = run, fail
        self._judged, self._passed_over = set(), set()
        self._children = {}  # by id: whether it was last told to pause
        self._event = None
        self._hidden_from_ns = math.inf  # steps that ended since have no output

    def check(self, event, todo, under_way):
        run, self._event = self._run, event
        for step_id, state in run.steps.items():
            node = run.graph.nodes[step_id]
            if not node.is_aux and state.status in ("skipped", "completed"):
                self._judge(node)
        for action in todo:
            self._check_action(action)
        self._check_children()
        for map_id, count in Counter(
            item[0] for each in under_way if (item := names.split_map_item(each))
        ).items():
            if 0 < run.graph.nodes[map_id].step.config.concurrency < count:
                self._fail("a map keeps to its concurrency", f"{under_way} are under way")

    def _check_action(self, action):
        run = self._run
        if run.paused and isinstance(action, _STARTS) and not self._finishes_begun_task(action):
            self._fail("a paused run starts nothing", action)
        match action:
            case actions.Dispatch(task=task):
                self._check_start(task.step_id, task.input)
            case actions.Spawn():
                self._check_start(action.step_id, action.input)
                if not action.detach:
                    self._children[action.child_run_id] = False
            case actions.RequestApproval(request):
                self._check_start(request.step_id, request.input)
            case actions.PauseChild(child_id, paused):
                self._children[child_id] = paused
            case actions.CancelChild(child_id, None):
                self._children.pop(child_id, None)
            case actions.Announce(ended) if ended.status == "completed":
                written = run.graph.definition.output
                if written is not None and _load(ended.output) != self._input(written, "", or_null=True):
                    self._fail("the output follows its sources", bytes(ended.output))

    def _finishes_begun_task(self, action):
        if not isinstance(action, actions.Dispatch):
            return False
        node = self._run.graph.nodes.get(action.task.step_id)
        has_left_chain = node and node.step.compensate and action.task.resumed
        return self._event.type == events.STEP_RECALLED or has_left_chain

    def _check_children(self):
        run = self._run
        if self._event and self._event.type in (events.CHILD_COMPLETED, events.CHILD_FAILED):
            self._children.pop(_load(self._event.payload)["child_run_id"], None)
        awaited = set()
        for state in run.steps.values():
            awaited |= {each.child_run_id for each in state.items or [state] if each.status == "running"}
        for child_id, is_paused in self._children.items():
            if is_paused != (run.paused and child_id in awaited):
                self._fail("children are paused with their parent", f"{child_id} paused: {is_paused}")

    def _check_start(self, unit_id, data):
        run = self._run
        step_id, index = names.split_map_item(unit_id) or (unit_id, None)
        node = run.graph.nodes[step_id]
        step, prefix = node.step, node.planner and f"{node.planner}."
        if not node.is_aux and (verdict := self._verdict(node)) != "runs":
            self._fail("no step runs by accident", f"{unit_id} starts, though it {verdict}")
        given, local = _load(data), None
        if index is not None:
            written = step.config.items
            local = (self._default_input(node) if written is None else self._value(written, prefix))[index]
        if node.is_aux:
            local = given.get("call")
            if step.input is not None and given in self._inputs_when_called(node, prefix, local):
                return
        try:
            if step.input is not None:
                expected = self._input(step.input, prefix, local)
            elif node.is_aux or step.type == "approval":
                return
            else:
                expected = self._default_input(node) if index is None else local
        except _Missing:
            self._fail("no step runs by accident", f"{unit_id} starts, though its input is missing")
        if given != expected:
            self._fail("an input follows its sources", f"{unit_id} gets {given}, not {expected}")

    def _inputs_when_called(self, node, prefix, local):
        """An aux step's sources are read at its call, and a limit or a pause may hold its task back."""
        called_ns, inputs = self._run.steps[node.id].started_ns, []
        for hidden_from_ns in (called_ns, called_ns + 1):
            self._hidden_from_ns = hidden_from_ns
            with contextlib.suppress(_Missing):
                inputs.append(self._input(node.step.input, prefix, local))
        self._hidden_from_ns = math.inf
        return inputs

    def _judge(self, node):
        """Of a step that is done."""
        state = self._run.steps[node.id]
        if node.id in self._judged or state.status not in ("skipped", "completed"):
            return
        self._judged.add(node.id)
        if state.unapproved:
            return
        verdict = self._verdict(node)
        if verdict == "is passed over":
            self._passed_over.add(node.id)
        if state.status == "completed":
            is_right = verdict == "runs"
        else:
            recovered = any(self._run.steps[each].status == "recovered" for each in node.step.depends_on)
            is_right = verdict == "is passed over" or node.step.skip_if or recovered
        if not is_right:
            self._fail("branches follow the rules", f"{node.id} is {state.status}, though it {verdict}")

    def _verdict(self, node):
        step, prefix = node.step, node.planner and f"{node.planner}."
        parents = set(step.depends_on) - {node.planner}
        for parent in parents:
            self._judge(self._run.graph.nodes[parent])
        if parents and parents <= self._passed_over:
            return "is passed over"
        try:
            if step.when is not None and not self._holds(step.when, prefix):
                return "is passed over"
            needed = dict(step.input) if _is_object(step.input) else {"": step.input}
            needed[" items"] = step.config.items
            self._input(
                {
                    name: each
                    for name, each in needed.items()
                    if each is not None and "'item" not in repr(each)
                },
                prefix,
            )
        except _NoOutput:
            return "is passed over"
        except _Missing:
            return "fails"
        return "runs"

    def _default_input(self, node):
        run, parents = self._run, set(node.step.depends_on) - {node.planner}
        if not parents:
            return _load(run.steps[node.planner].previous if node.planner else run.input)
        outputs = {each: _load(run.steps[each].output) for each in parents}
        return outputs if len(parents) > 1 else outputs[parents.pop()]

    def _input(self, written, prefix, local=None, *, or_null=False):
        values, errors = {}, []
        for name, source in (written if _is_object(written) else {"": written}).items():
            try:
                values[name] = self._value(source, prefix, local)
            except _Missing as error:
                values[name] = None
                errors += [] if or_null and isinstance(error, _NoOutput) else [error]
        if errors:
            raise max(errors, key=lambda error: isinstance(error, _NoOutput))
        return values if _is_object(written) else values[""]

    def _value(self, source, prefix, local=None):
        if isinstance(source, list):
            try:
                return self._value(source[0], prefix, local)
            except _Missing:
                if len(source) == 1:
                    raise
                return self._value(source[1:], prefix, local)
        if not isinstance(source, str):
            return source["value"] if isinstance(source, dict) else source
        root, *keys = source.split(".")
        value = _load(self._run.input) if root == "input" else local
        if root == "step":
            state, keys = self._run.steps.get(prefix + keys[0]), keys[2:]
            if not state or state.status != "completed" or state.ended_ns >= self._hidden_from_ns:
                raise _NoOutput
            value = _load(state.output)
        for key in keys:
            members = {str(at): each for at, each in enumerate(value)} if isinstance(value, list) else value
            if not isinstance(members, dict) or key not in members:
                raise _Missing
            value = members[key]
        return value

    def _holds(self, when, prefix):
        if not _is_object(when):
            if not isinstance(flag := self._value(when, prefix), bool):
                raise _Missing
            return flag
        if "not" in when:
            return not self._holds(when["not"], prefix)
        for key, join in (("all", all), ("any", any)):
            if key in when:
                return join(self._holds(part, prefix) for part in when[key])
        left, op = self._value(when["left"], prefix), when["op"]
        right = self._value(when["right"], prefix) if "right" in when else when["value"]
        if op == "in":
            return left in right
        if op in _ORDERS and _kind(left) is _kind(right):
            return _ORDERS[op](left, right)
        if op in _ORDERS or not (_kind(left) is _kind(right) or None in (left, right)):
            raise _Missing
        return (left == right) == (op == "==")


def _is_object(written):
    return isinstance(written, dict) and list(written) != ["value"]


def _kind(value):
    return float if type(value) is int else type(value)


def _load(data):
    return json.loads(bytes(data) or b"null")
