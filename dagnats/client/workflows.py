"""Registering workflows."""

import logging

from msgspec import Struct

from dagnats.definition.parsing import parse_workflow
from dagnats.definition.warnings import Caution, cautions
from dagnats.errors import Conflict, NotFound
from dagnats.store.definitions import Definitions
from dagnats.store.triggers import TriggerStore

_log = logging.getLogger(__name__)


class Registration(Struct, frozen=True, omit_defaults=True):
    name: str
    action: str  # "created" or "updated"
    steps: int
    revision: str
    warnings: list[Caution] = []

    def log_warnings(self) -> None:
        for warning in self.warnings:
            _log.warning("workflow %s: %s", self.name, warning.message)


class Workflows:
    def __init__(self, definitions: Definitions, triggers: TriggerStore) -> None:
        self._definitions, self._triggers = definitions, triggers

    async def register(self, document: object, *, only_if_changed: bool = False) -> Registration:
        """`document` is plain data, as `read_document` gives. Raises InvalidDefinition."""
        definition, triggers = parse_workflow(document)
        await self._triggers.require_free(definition.name, triggers)
        try:
            before = (await self._definitions.latest(definition.name)).revision
        except NotFound:
            before = ""
        action = "updated" if before else "created"
        if only_if_changed and before == await self._definitions.store_revision(definition):
            revision = before
        else:
            revision = await self._definitions.register(definition)
        await self._triggers.replace_inline(definition.name, triggers)
        warnings = cautions(definition, triggers)
        return Registration(definition.name, action, len(definition.steps), revision, warnings)

    async def delete(self, name: str, *, force: bool = False) -> None:
        """Raises NotFound, or without `force` Conflict if it has triggers. They stay in any case."""
        if not force and (
            ids := [each.id for each in await self._triggers.all() if each.workflow_id == name]
        ):
            await self._definitions.latest(name)
            listed = ", ".join(ids[:5]) + (", ..." if ids[5:] else "")
            raise Conflict(f"the workflow {name} has triggers ({listed}): delete them first, or use force")
        await self._definitions.delete(name)
