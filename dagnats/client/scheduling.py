"""Runs that start later. Each is an entry of `scheduled_runs`, and a timer that names it."""

import contextlib
import logging
import time

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from dagnats.client.starting import Starter
from dagnats.client.targets import require_near
from dagnats.definition.labels import Labels
from dagnats.errors import Conflict, InvalidInput, NotFound
from dagnats.jetstream import api
from dagnats.jetstream.kv import Entry
from dagnats.jetstream.message import id_header
from dagnats.protocol import names, subjects, timers, trace_context, wire
from dagnats.protocol.times import SECOND, format_time, parse_time
from dagnats.protocol.values import Reference
from dagnats.store.definitions import Definitions
from dagnats.store.quorum import confirm_refusal
from dagnats.store.store import Store

log = logging.getLogger(__name__)

SCHEDULED = "scheduled"
_STARTING = "starting"
CANCELLED = "cancelled"

_UNKNOWN_WORKFLOW = "unknown"
_MAX_STORED = 100_000
_KEEP_CANCELLED = "Nats-TTL: 24h\r\n"


class ScheduledRun(Struct, omit_defaults=True, frozen=True):
    run_id: str
    workflow_id: str
    run_at: str
    created_at: str
    status: str
    input: Raw = wire.ABSENT
    revision: str = ""  # in place of the definition that is registered by then
    trace_parent: str = ""
    trace_state: str = ""
    labels: dict[str, str] = {}
    input_ref: Reference | None = None


_SCHEDULED_RUN = msgspec.json.Decoder(ScheduledRun)


def is_later(run_at_ns: int) -> bool:
    """Whether a start at that time is worth scheduling. Any other begins at once."""
    return run_at_ns > time.time_ns() + SECOND


class Scheduler:
    def __init__(self, store: Store, definitions: Definitions, starter: Starter) -> None:
        self._store, self._definitions, self._starter = store, definitions, starter
        self._bucket = store.bucket("scheduled_runs")

    async def schedule(
        self,
        workflow: str,
        input: bytes | Raw,
        run_at_ns: int,
        *,
        idempotency_key: str = "",
        revision: str = "",
        trace: tuple[str, str] = ("", ""),
        labels: Labels | None = None,
    ) -> str:
        """Return the id that the run will have. Raises what a start would raise now."""
        now_ns = time.time_ns()
        require_near(run_at_ns, now_ns)
        if revision:
            await self._store.require_format(2, "a delayed start of a task or of an unregistered workflow")
        checked = await self._starter.check_labels(labels) or {}
        graph = await self._definitions.latest_or(workflow, revision)
        prepared = self._starter.prepare(graph, input, idempotency_key=idempotency_key, labels=checked)
        run_id = prepared.event.run_id
        if idempotency_key:
            run_id = await self._starter.keys.claim(prepared.key, run_id)
        await self._require_capacity(run_id)
        run = ScheduledRun(
            run_id,
            workflow,
            format_time(max(run_at_ns, 0)),
            format_time(now_ns),
            SCHEDULED,
            Raw(bytes(input)) or wire.ABSENT,
            revision=revision,
            trace_parent=trace[0],
            trace_state=trace[1],
            labels=checked,
        )
        async with self._starter.values.input_for(run_id, prepared.large_input) as stored:
            if stored is not None:
                run = replace(run, input=wire.ABSENT, input_ref=stored)
            await self._store_with_timer(run)
        return run_id

    async def _store_with_timer(self, run: ScheduledRun) -> None:
        run_id, workflow = run.run_id, run.workflow_id
        try:
            await self._bucket.put(run_id, wire.encode(run), expect=0)
        except Conflict:  # the first time holds, but whoever gave it may have died before setting its timer
            if (entry := await self._bucket.get(run_id)) is None:
                return
            run = _read(entry)
        timer = wire.Timer(timers.SCHEDULED_RUN, run_id, parse_time(run.run_at))
        await self._store.publisher.store(
            subjects.scheduled(workflow), wire.encode(timer), id_header(timers.message_id(timer))
        )

    async def find(self, run_id: str) -> ScheduledRun | None:
        try:
            return await self.get(run_id)
        except NotFound:
            return None

    async def get(self, run_id: str) -> ScheduledRun:
        """Raises NotFound, also once the run has started."""
        return _read(await self._entry(run_id))

    async def all(self, workflow: str = "") -> list[ScheduledRun]:
        """Those that wait, the soonest first, without their inputs."""
        runs = []
        async for entry in self._bucket.scan():
            try:
                runs.append(replace(_read(entry), input=wire.ABSENT, input_ref=None))
            except InvalidInput as error:
                log.warning("%s", error)
        waiting = [run for run in runs if run.status == SCHEDULED and workflow in ("", run.workflow_id)]
        return sorted(waiting, key=lambda run: run.run_at)

    async def cancel(self, run_id: str) -> None:
        """Raises NotFound, or Conflict if it is cancelled or starting."""
        entry = await self._entry(run_id)
        if (run := _read(entry)).status == SCHEDULED:
            cancelled = wire.encode(replace(run, status=CANCELLED))
            with contextlib.suppress(Conflict):
                await self._bucket.put(run_id, cancelled, expect=entry.revision, headers=_KEEP_CANCELLED)
                return
            run = await self.get(run_id)
        raise Conflict(f"the scheduled run {run_id} is already {run.status}")

    async def start_due(self, run_id: str) -> None:
        """Harmless to repeat. A run that can no longer start is started as a failed one, which says why."""
        try:
            entry = await self._entry(run_id)
            run = _read(entry)
        except NotFound:
            return
        except InvalidInput as error:  # the entry goes with the failed run, so its input is not lost yet
            log.warning("%s", error)
            await self._starter.start_failed(_UNKNOWN_WORKFLOW, run_id, f"cannot start as scheduled: {error}")
            return
        if run.status == CANCELLED:
            return
        if run.status == SCHEDULED:
            try:  # from here on it cannot be cancelled
                await self._bucket.put(
                    run_id, wire.encode(replace(run, status=_STARTING)), expect=entry.revision
                )
            except Conflict:
                await self.start_due(run_id)
                return
        try:
            with trace_context.called_with(run.trace_parent, run.trace_state):
                if run.input_ref is None:
                    await self._starter.start(
                        run.workflow_id, run.input, run_id=run_id, revision=run.revision, labels=run.labels
                    )
                else:
                    await self._starter.start_with_stored(
                        run.workflow_id, run.input_ref, run_id, run.revision, run.labels
                    )
        except (InvalidInput, NotFound) as error:
            await self._starter.start_failed(
                run.workflow_id, run_id, f"cannot start as scheduled: {error}", run.labels
            )
        await self._bucket.delete(run_id)

    async def _require_capacity(self, run_id: str) -> None:
        """The count includes what lingers of cancelled and started runs. A repeat adds no entry."""
        info = await api.request(self._store.connection, f"STREAM.INFO.{self._bucket.stream}")
        if info["state"]["messages"] >= _MAX_STORED and await self._bucket.get(run_id) is None:
            raise InvalidInput(f"too many scheduled runs: at most {_MAX_STORED} are stored at a time")

    async def _entry(self, run_id: str) -> Entry:
        async def read() -> Entry:
            entry = await self._bucket.get(run_id) if names.is_token(run_id) else None
            if entry is None:
                raise NotFound(f"no run {run_id[:140]!r} is scheduled")
            return entry

        return await confirm_refusal(self._store, self._bucket.stream, read)


def _read(entry: Entry) -> ScheduledRun:
    try:
        run = wire.decode(_SCHEDULED_RUN, entry.value)
        names.require_name(run.workflow_id, "workflow")
        parse_time(run.run_at)
        return run
    except ValueError as error:
        raise InvalidInput(f"the scheduled run {entry.key} is unreadable: {error}") from None
