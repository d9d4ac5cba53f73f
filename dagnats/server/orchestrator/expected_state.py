"""What a run's whole log says must be in the store."""

from collections.abc import Iterator

from dagnats.core import actions
from dagnats.core.state import STEP_ACTIVE, Run
from dagnats.protocol import events
from dagnats.server.orchestrator.queued_tasks import belongs_in_queue
from dagnats.server.orchestrator.timers import is_open
from dagnats.store.runs import Cursor, Runs


class ExpectedState:
    """Only `settled` events count as acted on. Later ones can still show that something is not wanted."""

    def __init__(self, runs: Runs, run_id: str) -> None:
        self.cursor = Cursor(run_id)
        self.logged_ids: set[str] = set()
        self.approval_notes: dict[str, bytes] = {}  # their payloads, by message id
        self.dead_letters: list[tuple[int, actions.DeadLetter]] = []  # with their times
        self.is_being_removed = False
        self._runs = runs
        self._actions: list[actions.Action] = []
        self._settled = 0
        self._unsettled_letters: list[tuple[int, actions.DeadLetter]] = []
        self._tasks: set[tuple[str, int]] = set()
        # For each ticket, waiter and approval, the place in `_actions` of the last word on it.
        self._last: dict[object, int] = {}

    async def read(self, through: int = 0) -> None:
        async for log_entry, todo in self._runs.fold(self.cursor, through):
            self.logged_ids.add(log_entry.message_id)
            if log_entry.event.type == events.APPROVAL_REQUESTED:
                self.approval_notes[log_entry.message_id] = bytes(log_entry.event.payload)
            self.is_being_removed |= log_entry.event.type == events.WORKFLOW_REMOVED
            for action in todo:
                if isinstance(action, actions.Dispatch):
                    self._tasks.add((action.task.step_id, action.task.log_seq))
                elif isinstance(action, actions.DeadLetter):
                    self._unsettled_letters.append((log_entry.time_ns, action))
                elif key := _key(action):
                    self._last[key] = len(self._actions)
                self._actions.append(action)

    def settle(self) -> None:
        """The events that have been read were acted on."""
        self._settled, self.dead_letters = len(self._actions), list(self._unsettled_letters)

    def standing(self) -> Iterator[actions.Action]:
        """The settled actions whose effect should still be there."""
        for place, action in enumerate(self._actions[: self._settled]):
            is_last_word = self._last.get(_key(action), place) == place
            if is_last_word and self.cursor.run and _stands(self.cursor.run, action):
                yield action

    def knows_task(self, step_id: str, log_seq: int) -> bool:
        return (step_id, log_seq) in self._tasks

    def allows_ticket(self, step_id: str, number: int) -> bool:
        return self._allows(("ticket", step_id, number))

    def allows_waiter(self, key: str) -> bool:
        return self._allows(("waiter", key))

    def _allows(self, key: object) -> bool:
        place = self._last.get(key)
        return place is not None and (
            place >= self._settled or isinstance(self._actions[place], actions.Acquire | actions.Wait)
        )


def _key(action: actions.Action) -> object:
    match action:
        case actions.Acquire(ticket):
            return "ticket", ticket.step_id, ticket.number
        case actions.Release(step_id, number):
            return "ticket", step_id, number
        case actions.Wait(waiter):
            return "waiter", waiter.key
        case actions.StopWaiting(key):
            return "waiter", key
        case actions.RequestApproval(request):
            return "approval", request.step_id
        case actions.ClearApproval(step_id):
            return "approval", step_id
    return None


def _stands(run: Run, action: actions.Action) -> bool:
    match action:
        case actions.Dispatch(task=task):
            return belongs_in_queue(run, task.step_id, task.log_seq)
        case actions.Arm(timer):
            return is_open(run, timer)
        case actions.Spawn():
            state = run.steps[action.step_id]
            return state.status in STEP_ACTIVE and state.child_run_id == action.child_run_id
    return isinstance(
        action,
        actions.Acquire | actions.Wait | actions.RequestApproval | actions.Append | actions.CancelChild,
    )
