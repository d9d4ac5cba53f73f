"""Starting, pausing and cancelling the child runs of sub-workflow steps and maps."""

from msgspec import Raw

from dagnats.core.actions import Action, Append, CancelChild, PauseChild, Spawn
from dagnats.core.state import STEP_ACTIVE, Run
from dagnats.core.steps.children import child_start
from dagnats.core.transition import find_step
from dagnats.errors import InvalidInput, NotFound
from dagnats.protocol import events, wire
from dagnats.server.orchestrator.large_values import LargeValues
from dagnats.server.orchestrator.outbox import Outbox
from dagnats.server.telemetry.tracer import TRACER
from dagnats.store.definitions import Definitions
from dagnats.store.runs import Runs


def is_awaited(parent: Run, spawn: Spawn) -> bool:
    ref = find_step(parent, spawn.step_id)
    return (
        ref is not None and ref.state.status in STEP_ACTIVE and ref.state.child_run_id == spawn.child_run_id
    )


def message_to_other_run(run_id: str, action: Action) -> tuple[str, str] | None:
    """The run and the message id, if the action writes to the log of a parent or a child."""
    if isinstance(action, CancelChild | PauseChild):
        return action.child_run_id, action.message_id
    if isinstance(action, Append) and action.event.run_id != run_id:
        return action.event.run_id, action.message_id
    return None


class Children:
    def __init__(self, outbox: Outbox, definitions: Definitions, runs: Runs) -> None:
        self._outbox, self._definitions, self._runs = outbox, definitions, runs
        self._large_values = LargeValues(outbox)

    async def start(self, parent: Run, spawn: Spawn) -> None:
        try:
            await self._store_start(parent, spawn)
        except (NotFound, InvalidInput) as error:
            # An earlier owner may have started it before its workflow was deleted.
            if not await self._runs.has_start(spawn.child_run_id):
                ended = wire.ChildEnded(spawn.child_run_id, spawn.step_id, str(error))
                self._notify_parent(parent, events.CHILD_FAILED, ended)
                return
        if spawn.detach:
            output = Raw(wire.encode({"child_run_id": spawn.child_run_id}))
            ended = wire.ChildEnded(spawn.child_run_id, spawn.step_id, output=output)
            self._notify_parent(parent, events.CHILD_COMPLETED, ended)

    async def tell(self, action: CancelChild | PauseChild) -> None:
        """A queued effect, so that it cannot overtake the child's start."""
        event = self._outbox.event(action.event_type, action.child_run_id, payload=action.payload)
        self._outbox.append(event, action.message_id)

    async def _store_start(self, parent: Run, spawn: Spawn) -> None:
        graph = await self._definitions.latest(spawn.workflow)
        start = child_start(parent, spawn, graph.revision)
        await self._large_values.fit_input(parent, spawn.child_run_id, start)
        event = self._outbox.event(
            events.WORKFLOW_STARTED, spawn.child_run_id, payload=self._outbox.stamp(start)
        )
        event.trace_parent, event.trace_state = parent.trace_parent, parent.trace_state
        if TRACER.is_on and TRACER.follows(parent):
            ref = find_step(parent, spawn.step_id)  # an item has no span but its child's
            event.trace_parent = TRACER.step_parent(parent, ref.node.id if ref else spawn.step_id)
        step = find_step(parent, spawn.step_id) if is_awaited(parent, spawn) else None
        await self._outbox.start_run(event, step.state.started_ns if step else 0)
        if start.input_ref is not None:
            await self._large_values.confirm_input(spawn.child_run_id, start)

    def _notify_parent(self, parent: Run, event_type: str, ended: wire.ChildEnded) -> None:
        event = self._outbox.event(event_type, parent.run_id, ended.parent_step_id, ended)
        self._outbox.append(event, f"{ended.child_run_id}.{event_type}.spawn")
