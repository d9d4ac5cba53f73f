"""The graphs and functions that a worker registers when it starts."""

from typing import TYPE_CHECKING, Protocol

from dagnats.errors import InvalidInput
from dagnats.store.store import Store

if TYPE_CHECKING:
    from dagnats.builder.base import BaseWorkflow


class _Flag(Protocol):
    value: bool


class Registrations:
    def __init__(self) -> None:
        self.workflows: dict[str, BaseWorkflow] = {}
        self.done: _Flag | None = None  # shared by the processes of a pool, which register only once

    def add(self, workflow: "BaseWorkflow") -> None:
        from dagnats.builder.base import BaseWorkflow  # a worker with no workflow does not load the builder

        if not isinstance(workflow, BaseWorkflow):
            raise InvalidInput(f"worker.register takes a Workflow, not {workflow!r:.80}")
        if self.workflows.setdefault(workflow.name, workflow) is not workflow:
            raise InvalidInput(f"this worker already has another workflow called {workflow.name}")

    def check(self) -> None:
        """Raises InvalidDefinition, so that none is registered if one is faulty."""
        for workflow in self.workflows.values():
            workflow.definition()

    async def send(self, store: Store) -> None:
        if not self.workflows or (self.done is not None and self.done.value):
            return
        from dagnats.client.workflows import Workflows
        from dagnats.store.definitions import Definitions
        from dagnats.store.triggers import TriggerStore

        registry = Workflows(Definitions(store), TriggerStore(store))
        for workflow in self.workflows.values():
            registration = await registry.register(workflow.definition(), only_if_changed=True)
            registration.log_warnings()
        if self.done is not None:
            self.done.value = True
