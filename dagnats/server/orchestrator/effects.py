"""Does what `advance` asks for."""

import logging
from functools import partial

from msgspec import Raw, structs

from dagnats.core import actions
from dagnats.core.state import Run
from dagnats.errors import DagNatsError, TooLarge
from dagnats.jetstream.message import expect_header, header_lines
from dagnats.protocol import gates, names, subjects, wire
from dagnats.server.orchestrator import approvals, queued_tasks, recall
from dagnats.server.orchestrator.batch_sender import BatchSender
from dagnats.server.orchestrator.children import Children
from dagnats.server.orchestrator.effect_queue import EffectQueue
from dagnats.server.orchestrator.large_values import LargeValues
from dagnats.server.orchestrator.live_run import Effect, LiveRun
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.orchestrator.run_timers import RunTimers
from dagnats.server.telemetry.tracer import TRACER

log = logging.getLogger(__name__)

_BINDINGS = "sticky_bindings"
_MAX_STEPS_IN_NOTICE = 1000


class Effects:
    def __init__(
        self,
        outbox: Outbox,
        effect_queue: EffectQueue,
        run_timers: RunTimers,
        children: Children,
        batch_sender: BatchSender,
    ) -> None:
        self._outbox, self._effect_queue, self._run_timers, self._children = (
            outbox,
            effect_queue,
            run_timers,
            children,
        )
        self._batch_sender = batch_sender
        self.large_values = LargeValues(outbox)

    def perform(self, live: LiveRun, todo: list[actions.Action]) -> None:
        run, outbox = live.run, self._outbox
        if len(todo) == 1 and not (run.trace_parent or TRACER.is_on):  # the usual case of what follows
            only = todo[0]
            if type(only) is actions.Dispatch and not (
                only.atomic or only.indirect or only.task.first_attempt
            ):
                outbox.send_task(only, "")
                return
        trace = ""
        if run.trace_parent:
            trace = header_lines({"traceparent": run.trace_parent, "tracestate": run.trace_state})
        is_traced = TRACER.is_on and TRACER.follows(run)
        fan_out: list[tuple[actions.Dispatch, str]] = []
        recalls: dict[str, actions.Recall] | None = None
        for action in todo:
            if type(action) is actions.Recall:  # one for each queue, which every recall reads whole
                recalls = recalls or {}
                merged = recalls.setdefault(action.subject, structs.replace(action, log_seqs={}))
                merged.log_seqs.update(action.log_seqs)
                continue
            if type(action) is not actions.Dispatch:
                try:
                    self._perform(live, action)
                except TooLarge as error:  # no better at a second try, and other runs must go on
                    log.error("run %s: %s was dropped: %s", run.run_id, type(action).__name__, error)
                continue
            headers = trace
            if is_traced:  # each step's handler needs the context of a span of its own
                headers, action.task.chain = TRACER.task_headers(run, action.task), wire.ABSENT
            if action.indirect:
                self._effect_queue.add(live, partial(self.large_values.send_task, action, headers), action)
            elif action.atomic:
                fan_out.append((action, headers))
            elif action.task.first_attempt:  # it must not overtake its `ClearCheckpoint`
                self._effect_queue.add(live, partial(self._send_task, action, headers), action)
            else:
                outbox.send_task(action, headers)
        if not is_traced and self._batch_sender.may_pack(run, fan_out):
            self._effect_queue.add(live, partial(self._batch_sender.send, run, fan_out), fan_out[0][0])
        elif fan_out:
            outbox.fan_out(fan_out)
        if recalls:
            for merged in recalls.values():
                has_items = any(names.MAP_INFIX in step_id for step_id in merged.log_seqs)
                kind = recall.MapRecall if has_items else recall.Recall
                self._effect_queue.add(live, kind(outbox, run.run_id, merged), merged)

    async def _send_task(self, dispatch: actions.Dispatch, headers: str) -> None:
        self._outbox.send_task(dispatch, headers)

    def _perform(self, live: LiveRun, action: actions.Action) -> None:
        run, outbox = live.run, self._outbox
        match action:
            case actions.Append(event) if self.large_values.is_large_result(run, event):
                self._effect_queue.add(live, partial(self.large_values.tell_parent, run, action), action)
            case actions.Append():
                outbox.append(action.event, action.message_id)
            case actions.Announce(ended) if ended.output_ref is not None:
                self._effect_queue.add(live, partial(self._announce_stored, run, ended), action)
            case actions.Announce():
                self._announce(run, action.ended)
            case actions.Notify(_, queue):
                if queue:
                    outbox.connection.publish(subjects.function_news(queue), run.run_id.encode())
            case actions.Arm():
                self._run_timers.arm(live, action.timer)
            case actions.Disarm():
                self._run_timers.disarm(live, action.timer)
            case actions.Acquire(ticket):
                key = gates.ticket_key(run.run_id, ticket.step_id, ticket.number)
                bucket = gates.ticket_bucket(ticket.step_id)
                on_refused = partial(self._effect_queue.give_up, live, action)
                outbox.write_key(bucket, key, wire.encode(ticket), expect_header(0), on_refused)
            case actions.Release(step_id, number):
                release_ticket(outbox, run.run_id, step_id, number)
            case actions.Wait(waiter):
                on_refused = partial(self._on_wait_refused, live, action)
                outbox.write_key(subjects.WAITERS, waiter.key, wire.encode(waiter), "", on_refused)
            case actions.StopWaiting(key):
                outbox.write_key(subjects.WAITERS, key, None)
            case actions.Bind(worker_id):
                outbox.write_key(_BINDINGS, run.run_id, worker_id.encode() or None)
            case actions.DeadLetter():
                self._dead_letter(action)
            case actions.Respond(response):
                self._respond(run, response)
            case actions.ReportError(error):
                log.error("run %s met a fault of the engine", run.run_id, exc_info=error)
            case actions.Withdraw():
                self._withdraw(live, action)
            case _:
                self._enqueue(live, action)

    def _enqueue(self, live: LiveRun, action: actions.Action) -> None:
        run, outbox = live.run, self._outbox
        effect: Effect
        match action:
            case actions.Spawn():
                effect = partial(self._children.start, run, action)
            case actions.StoreObject():
                effect = partial(self.large_values.store, action)
            case actions.SplitArray():
                effect = partial(self.large_values.split, run.run_id, action)
            case actions.CancelChild() | actions.PauseChild():
                effect = partial(self._children.tell, action)
            case actions.ClearCheckpoint(step_id):
                effect = partial(_clear_checkpoint, outbox, f"{run.run_id}.{step_id}")
            case actions.RequestApproval():
                effect = partial(approvals.request, outbox, action)
            case actions.ClearApproval(step_id):
                effect = partial(approvals.clear, outbox, run.run_id, step_id)
            case actions.DiscardSticky():
                effect = partial(queued_tasks.discard_sticky, outbox, action)
            case actions.ProbeWorker():
                effect = partial(recall.probe_worker, outbox, run.run_id, action)
            case _:
                raise TypeError(f"unknown action {type(action).__name__}")
        self._effect_queue.add(live, effect, action)

    async def _announce_stored(self, run: Run, ended: wire.RunEnded) -> None:
        self._announce(run, ended)

    def _announce(self, run: Run, ended: wire.RunEnded) -> None:
        connection, data = self._outbox.connection, wire.encode(ended)
        if not connection.fits(data):
            data = wire.encode(wire.RunEnded(ended.status, truncated=True))
        listener = run.listener if names.is_token(run.listener) else ""  # the first rules let any text in
        connection.publish(subjects.run_ended(listener, run.run_id), data)

    def _on_wait_refused(self, live: LiveRun, action: actions.Wait, error: DagNatsError) -> None:
        waiter = action.waiter
        cause = f"cannot wait for {waiter.event_type}: {error}"
        if waiter.key in live.run.cancel_waiters:  # it has no step, and the run must not go on without it
            self._effect_queue.give_up(live, action, DagNatsError(cause))
        else:
            self._outbox.fail_step(waiter.run_id, waiter.step_id, waiter.attempt, cause)

    def _respond(self, run: Run, response: wire.HttpResponse) -> None:
        connection, data = self._outbox.connection, wire.encode(response)
        if not connection.fits(data):
            data = wire.encode(wire.HttpResponse(502, "text/plain", body=b"the response is too large\n"))
        connection.publish(subjects.http_response(run.run_id), data)

    def _withdraw(self, live: LiveRun, action: actions.Withdraw) -> None:
        step_ids = action.notice.step_ids
        for first in range(0, len(step_ids), _MAX_STEPS_IN_NOTICE):
            notice = structs.replace(action.notice, step_ids=step_ids[first : first + _MAX_STEPS_IN_NOTICE])
            self._outbox.connection.publish(subjects.WITHDRAWALS, wire.encode(notice))
        if action.subjects:
            self._effect_queue.add(live, partial(queued_tasks.delete_withdrawn, self._outbox, action))

    def _dead_letter(self, letter: actions.DeadLetter) -> None:
        task = structs.replace(letter.task, input=letter.task.input or Raw(wire.NULL))
        facts = {
            "Run-Id": task.run_id,
            "Step-Id": task.step_id,
            "Task": letter.task_type,
            "Attempts": str(task.attempt),
            "Delivery-Count": str(task.attempt),
            "Task-Subject": letter.subject,
            "Consumer": subjects.TASKS,
        }
        self._outbox.dead_letter(
            subjects.dead_letter(task.run_id, task.step_id),
            wire.encode(task),
            letter.message_id,
            letter.error,
            facts,
        )


async def _clear_checkpoint(outbox: Outbox, key: str) -> None:
    checkpoints = outbox.bucket("checkpoints")
    if await checkpoints.get(key):
        await checkpoints.delete(key)


def release_ticket(outbox: Outbox, run_id: str, step_id: str, number: int) -> None:
    outbox.write_key(gates.ticket_bucket(step_id), gates.ticket_key(run_id, step_id, number), None)
