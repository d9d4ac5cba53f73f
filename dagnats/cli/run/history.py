"""The commands that read a run's log."""

import contextlib
from collections import Counter

import click
from msgspec import Raw, structs

from dagnats.cli.output import elapsed, local_time, print_json, print_table, say, shorten
from dagnats.cli.session import json_option, on_run
from dagnats.client.approvals import public_payload
from dagnats.client.services import Services
from dagnats.core import state
from dagnats.core.retries import read_failure
from dagnats.core.state import LogEntry, Run
from dagnats.core.view import view
from dagnats.errors import DagNatsError, RunFailed
from dagnats.protocol import functions, wire
from dagnats.protocol.events import (
    FUNCTION_DECIDED,
    FUNCTION_MESSAGE,
    FUNCTION_RAISED,
    FUNCTION_STEP_FAILED,
    FUNCTION_SUSPENDED,
    STEP_FAILED,
)
from dagnats.protocol.times import format_time

FAILURES = (STEP_FAILED, FUNCTION_STEP_FAILED, FUNCTION_RAISED)


async def follow(services: Services, run_id: str, *, err: bool = False) -> Run:
    """Print each event until the run ends. Raises RunFailed unless it completes."""
    async for log_entry in services.follower.events(run_id):
        event = log_entry.event
        attempt = f"attempt {event.attempt_number}" if event.attempt_number > 1 else ""
        when = local_time(format_time(log_entry.time_ns))[-8:]
        details = "  ".join(filter(None, (shorten(" ".join(_steps_of(event))), attempt, _remark(event))))
        say(f"{when}  {event.type:<28} {details}".rstrip(), err=err)
    run = await services.reader.get(run_id)
    if run.status != state.COMPLETED:
        raise RunFailed(run_id, run.status, run.error)
    say(f"Completed in {elapsed(run.created_at, run.completed_at)}", err=err)
    return run


def _steps_of(event: wire.Event) -> list[str]:
    """One event of a function may begin or withdraw several."""
    if event.type == FUNCTION_DECIDED:
        with contextlib.suppress(wire.Unreadable):
            decided = wire.decode(functions.DECISIONS, event.payload)
            return [*decided.withdrawn, *(call.id for call in decided.calls)]
    return [event.step_id]


def _remark(event: wire.Event) -> str:
    with contextlib.suppress(wire.Unreadable):
        if event.type == FUNCTION_MESSAGE:
            return wire.decode(functions.MESSAGE, event.payload).topic
        if event.type == FUNCTION_SUSPENDED:
            mismatch = wire.decode(functions.SUSPENSION, event.payload).mismatch
            return mismatch and f"paused: {mismatch}"
    return shorten(without_traceback(event)) if event.type in FAILURES else ""


def without_traceback(event: wire.Event) -> bytes:
    """The payload of a failure, for one line."""
    failure = read_failure(event.payload)
    return wire.encode(structs.replace(failure, traceback="")) if failure.traceback else bytes(event.payload)


@click.command()
@on_run()
async def watch(services: Services, run_id: str) -> None:
    """Print a run's events until it ends. Exit with 1 unless it completes.

    \b
    Example:
      dagnats run watch --last
    """
    await follow(services, run_id)


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@on_run()
async def stream(services: Services, run_id: str, as_json: bool) -> None:
    """Print what a run's handlers stream, from now until it ends.

    \b
    Example:
      dagnats run stream --last
    """
    async for chunk in services.follower.stream(run_id):
        if as_json:
            print_json({"step_id": chunk.step_id, "value": chunk.value}, indent=0)
        else:
            text = chunk.value if isinstance(chunk.value, str) else chunk.data.decode(errors="replace")
            say(f"{chunk.step_id}: {text}")


@click.command()
@click.option("--type", "event_type", metavar="TYPE", help="Only events of this type, such as step.failed.")
@click.option("--step", metavar="STEP", help="Only this step's events.")
@click.option("--full", is_flag=True, help="Do not cut payloads at 200 characters.")
@json_option
@on_run()
async def events(
    services: Services, run_id: str, event_type: str | None, step: str | None, full: bool, as_json: bool
) -> None:
    """List a run's events.

    \b
    Example:
      dagnats run events --last --type step.failed --full
    """
    found = [
        describe_event(log_entry, full)
        async for log_entry in services.runs.events(run_id)
        if event_type in (None, log_entry.event.type) and step in (None, *_steps_of(log_entry.event))
    ]
    if as_json:
        print_json(found)
        return
    rows = [
        (each["seq"], local_time(str(each["timestamp"])), each["type"], each["step_id"], each["data"])
        for each in found
    ]
    print_table(["SEQ", "TIME", "TYPE", "STEP", "DATA"], rows, empty="No events match.")


def describe_event(log_entry: LogEntry, full: bool) -> dict[str, object]:
    event, payload = log_entry.event, public_payload(log_entry.event)
    return {
        "type": event.type,
        "run_id": event.run_id,
        "step_id": event.step_id,
        "timestamp": format_time(log_entry.time_ns),
        "data": payload.decode(errors="replace") if full else shorten(payload),
        "seq": log_entry.seq,
    } | ({"trace_parent": event.trace_parent} if event.trace_parent else {})


@click.command()
@click.option("--to", type=click.IntRange(1), metavar="SEQ", help="Stop after the event with this sequence.")
@click.option("--check", is_flag=True, help="Exit with 1 if the stored snapshot differs from the log.")
@json_option
@on_run()
async def replay(services: Services, run_id: str, to: int | None, check: bool, as_json: bool) -> None:
    """Fold a run's log, and show its state after each event. It changes nothing.

    \b
    Examples:
      dagnats run replay --last --check
      dagnats run replay 3f2a9c41 --to 1207 --json
    """
    states: list[object] = []
    rows: list[tuple[object, ...]] = []
    async for log_entry, run in services.runs.replay(run_id):
        if to is not None and log_entry.seq > to:
            break
        event = log_entry.event
        if as_json:
            # Encoded now, since the next event changes the run in place.
            after = Raw(wire.encode(view(run, outputs_as_json=True)))
            states.append({"seq": log_entry.seq, "type": event.type, "step_id": event.step_id, "run": after})
        else:
            rows.append((log_entry.seq, event.type, event.step_id, run.status, _step_counts(run)))
    if as_json:
        print_json(states)
    else:
        print_table(["SEQ", "EVENT", "STEP", "STATUS", "STEPS"], rows, empty="The run starts later.")
    if check:
        await services.follower.wait_until_saved(run_id)
        if difference := await services.runs.snapshot_difference(run_id):
            raise DagNatsError(difference)
        say("The snapshot agrees with the log.", err=as_json)


def _step_counts(run: Run) -> str:
    counts = Counter(step.status for step in run.steps.values())
    counts[state.PENDING] += len(run.graph.nodes) - len(run.steps)
    return ", ".join(f"{count} {status}" for status, count in sorted(counts.items()) if count > 0)
