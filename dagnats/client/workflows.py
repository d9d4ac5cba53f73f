"""Registering workflows."""

from msgspec import Struct

from dagnats.dag.parsing import parse_definition
from dagnats.errors import NotFound
from dagnats.store.definitions import Definitions


class Registration(Struct, frozen=True):
    name: str
    action: str  # "created" or "updated"
    steps: int
    revision: str


class Workflows:
    def __init__(self, definitions: Definitions) -> None:
        self._definitions = definitions

    async def register(self, document: object) -> Registration:
        """`document` is plain data, as `dag.files.read_document` gives. Raises InvalidDefinition."""
        definition = parse_definition(document)
        try:
            await self._definitions.latest(definition.name)
            action = "updated"
        except NotFound:
            action = "created"
        revision = await self._definitions.register(definition)
        return Registration(definition.name, action, len(definition.steps), revision)
