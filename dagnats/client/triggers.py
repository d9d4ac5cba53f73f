"""Managing triggers. No secret leaves here."""

import time
from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from dagnats.client import payloads
from dagnats.client.firing import MANUAL, Firer
from dagnats.definition.triggers import Trigger, parse_trigger
from dagnats.errors import Conflict, InvalidInput
from dagnats.protocol import names
from dagnats.protocol.times import parse_time
from dagnats.runtime.concurrency import map_bounded
from dagnats.store.runs import Runs
from dagnats.store.triggers import Firing, TriggerStore

MAX_HISTORY = 500

_CONCURRENT_READS = 16


class Triggers:
    """Each method that takes an id raises NotFound for an unknown trigger."""

    def __init__(self, stored: TriggerStore, firer: Firer, runs: Runs) -> None:
        self._stored, self._firer, self._runs = stored, firer, runs

    async def create(self, document: object) -> Trigger:
        """Replaces a trigger of the same id, and makes up an id that is left out."""
        if isinstance(document, dict) and "id" not in (str(key).lower() for key in document):
            document = {"id": f"trig-{names.new_id()[:16]}", **document}
        trigger = parse_trigger(document)
        await self._stored.put(trigger)
        return trigger.redacted()

    async def update(self, trigger_id: str, changes: Mapping[str, Any]) -> Trigger:
        """`changes` is a JSON merge patch: objects are merged, and None removes a field.

        A schedule's `input` is the user's own data, and so is replaced whole.
        """
        old, revision = await self._stored.get(trigger_id)
        trigger = parse_trigger(_patched(msgspec.to_builtins(old), changes))
        if (trigger.id, trigger.kind) != (old.id, old.kind):
            raise InvalidInput(f"the id and the kind of the {old.kind} trigger {old.id} cannot change")
        await self._stored.put(trigger, expect=revision)
        return trigger.redacted()

    async def get(self, trigger_id: str) -> Trigger:
        return (await self._stored.get(trigger_id))[0].redacted()

    async def all(self, workflow: str = "") -> list[Trigger]:
        return [each.redacted() for each in await self._stored.all() if workflow in ("", each.workflow_id)]

    async def delete(self, trigger_id: str) -> None:
        await self._stored.delete(trigger_id)

    async def fire(self, trigger_id: str, data: bytes = b"") -> str:
        """Start a run now, past any debounce or batch, and return its id. Raises Conflict if disabled."""
        trigger, run_id = await self.get(trigger_id), names.new_id()
        if not trigger.enabled:
            raise Conflict(f"the trigger {trigger_id} is disabled")
        await self._firer.fire(trigger, run_id, time.time_ns(), payloads.checked(data, "data"), source=MANUAL)
        return run_id

    async def history(self, trigger_id: str, limit: int) -> list[Firing]:
        """The newest first, each with the state of its run."""
        if not 1 <= limit <= MAX_HISTORY:
            raise InvalidInput(f"limit must be from 1 to {MAX_HISTORY}")
        firings = (await self._stored.history(trigger_id))[:limit]
        return await map_bounded(self._with_run, firings, _CONCURRENT_READS)

    async def _with_run(self, firing: Firing) -> Firing:
        if (run := await self._runs.load_unless_damaged(firing.run_id)) is None:
            return firing
        duration = parse_time(run.completed_at) - parse_time(run.created_at) if run.completed_at else 0
        return replace(firing, status=run.status, duration=duration)


def _patched(document: object, changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(document) if isinstance(document, dict) else {}
    for written, value in changes.items():
        key = str(written).lower()
        merges = isinstance(value, Mapping) and key != "input"
        result[key] = _patched(result.get(key), value) if merges else value
    return result
