"""What a valid definition may have that its author is unlikely to want."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from dagnats.definition.model import RESPOND, Definition
from dagnats.definition.triggers import Trigger


class Caution(Struct, frozen=True):
    kind: Literal["missing_respond", "duplicate_respond", "missing_schemas"]
    message: str


def cautions(definition: Definition, triggers: Sequence[Trigger]) -> list[Caution]:
    found = []
    responders = [step for step in definition.steps if step.type == RESPOND]
    if http := next((trigger for trigger in triggers if trigger.http), None):
        if not responders:
            message = f"no respond step answers the HTTP trigger {http.id}, so its callers will get an error"
            found.append(Caution("missing_respond", message))
        if definition.input_schema is None and definition.output_schema is None:
            message = f"no input_schema or output_schema checks the runs of the HTTP trigger {http.id}"
            found.append(Caution("missing_schemas", message))
    # Steps that each have a `skip_if` are taken to exclude one another.
    if len(responders) > 1 and (certain := next((step for step in responders if not step.skip_if), None)):
        other = next(step for step in responders if step is not certain)
        message = f"the respond steps {certain.id} and {other.id} can both run, but a request has one answer"
        found.append(Caution("duplicate_respond", message))
    return found
