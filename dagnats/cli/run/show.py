"""The commands that show one run as it is now."""

from typing import Any

import click
from msgspec import Raw

from dagnats.cli.dlq import print_letters
from dagnats.cli.output import (
    elapsed,
    label_text,
    local_time,
    print_fields,
    print_json,
    print_table,
    say,
    shorten,
)
from dagnats.cli.run import scheduled
from dagnats.cli.run.deliveries import Deliveries
from dagnats.cli.run.history import FAILURES, describe_event, without_traceback
from dagnats.cli.session import json_option, on_run
from dagnats.cli.trace import print_spans, spans_of_run
from dagnats.client.reading import step_output
from dagnats.client.services import Services
from dagnats.core import state
from dagnats.core.state import Run
from dagnats.core.view import view
from dagnats.errors import Conflict, RunFailed
from dagnats.protocol import functions, names, wire
from dagnats.protocol.times import format_time

_MAX_TRACEBACKS = 3
_MAX_LETTERS = 500
_MAX_CHILDREN = 20


@click.command()
@json_option
@on_run(scheduled=scheduled.show)
async def status(services: Services, run_id: str, as_json: bool) -> None:
    """Show a run and its steps, and what they wait for.

    \b
    Example:
      dagnats run status --last
    """
    shown = view(await services.reader.get(run_id))
    if as_json:
        print_json(shown)
    else:
        _print_run(shown)


def _print_run(run: dict[str, Any]) -> None:
    print_fields(
        {
            "Run": run["run_id"],
            "Workflow": run["workflow_id"],
            "Status": run["status"],
            "Paused": "yes" if run.get("paused") else "",
            "Waits for": run.get("waiting"),
            "Error": run.get("error"),
            "Labels": label_text(run.get("labels")),
            "Parent": run.get("parent_run_id"),
            "Created": local_time(run["created_at"]),
            "Deadline": local_time(run.get("deadline")),
            "Took": elapsed(run["created_at"], run.get("completed_at")),
            "Input": shorten(run.get("input", "")),
            "State": shorten(run.get("state", "")),
            "Output": shorten(run.get("output", "")),
        }
    )
    rows = [
        (
            step_id,
            step["status"],
            step["attempts"],
            elapsed(step.get("started_at"), step.get("completed_at")),
            _detail(step),
        )
        for step_id, step in run["steps"].items()
    ]
    if rows:
        say()
        print_table(["STEP", "STATUS", "ATTEMPTS", "TOOK", "DETAIL"], rows)
    _print_children(run["steps"])


def _print_children(steps: dict[str, Any]) -> None:
    """Of maps, those that have failed first, and then those under way."""
    rows = [
        (
            names.map_item_id(step_id, index),
            item["status"],
            item["child_run_id"],
            shorten(item.get("error", "")),
        )
        for step_id, step in steps.items()
        for index, item in enumerate(step.get("map_instances", ()))
        if "child_run_id" in item
    ]
    if not rows:
        return
    rows.sort(key=lambda row: (row[1] != state.FAILED, row[1] == state.COMPLETED))
    say()
    print_table(["ITEM", "STATUS", "CHILD RUN", "ERROR"], rows[:_MAX_CHILDREN])
    if len(rows) > _MAX_CHILDREN:
        say(f"... and {len(rows) - _MAX_CHILDREN} more, which --json shows")


def _detail(step: dict[str, Any]) -> str:
    waiting = f"waits for {step['waiting']}" if "waiting" in step else ""
    return "; ".join(filter(None, (waiting, shorten(step.get("reason", "")), shorten(step.get("error", "")))))


@click.command()
@click.option("--step", metavar="ID", help="That of one step or map item, whatever became of the run.")
@json_option
@on_run()
async def output(services: Services, run_id: str, step: str | None, as_json: bool) -> None:
    """Print the output of a completed run, or of a step.

    \b
    Examples:
      dagnats run output 3f2a9c41 > result.json
      dagnats run output --last --step fetch-2
    """
    run = await services.reader.get(run_id)
    if step is None:
        await print_output(services, run, as_json)
    else:
        print_json(Raw(await services.reader.values.get(step_output(run, step))))


async def print_output(services: Services, run: Run, as_json: bool) -> None:
    if not run.finished:
        raise Conflict(f"run {run.run_id} has no output yet: it is {run.status}")
    if run.status != state.COMPLETED:
        raise RunFailed(run.run_id, run.status, run.error)
    result = Raw(await services.reader.output(run) or wire.NULL)
    if not as_json:
        print_json(result)
        return
    parents = {
        parent for node in run.graph.nodes.values() for parent in (*node.step.depends_on, *node.parents)
    }
    nodes = [run.graph.nodes[functions.STEP_ID]] if run.function else run.graph.nodes.values()
    leaves = {
        node.id: (await services.reader.values.get(run.steps[node.id].output)).decode(errors="replace")
        for node in nodes
        if node.id not in parents and not node.is_aux and node.id in run.steps
    }
    print_json({"run_id": run.run_id, "status": run.status, "output": result, "outputs": leaves})


@click.command()
@click.option("--trace", is_flag=True, help="Add its spans.")
@json_option
@on_run()
async def inspect(services: Services, run_id: str, trace: bool, as_json: bool) -> None:
    """Show a run with every failed or redelivered attempt, and its dead letters.

    \b
    Example:
      dagnats run inspect 3f2a9c41
    """
    failed, deliveries = [], Deliveries()
    async for log_entry in services.runs.events(run_id):
        deliveries.note(log_entry.event)
        if log_entry.event.type in FAILURES:
            failed.append(log_entry)
    repeated = deliveries.repeated()
    letters = await services.dead_letters.page(run_id=run_id, limit=_MAX_LETTERS)
    run = await services.reader.get(run_id)
    shown, spans = view(run), await spans_of_run(services, run) if trace else []
    if as_json:
        failures = [
            describe_event(each, full=True) | {"attempt": each.event.attempt_number} for each in failed
        ]
        found = {"run": shown, "failures": failures, "redelivered": repeated, "dead_letters": letters}
        print_json(found | ({"spans": spans} if trace else {}))
        return
    _print_run(shown)
    say()
    rows = [
        (
            local_time(format_time(each.time_ns)),
            each.event.step_id,
            each.event.attempt_number or "",
            without_traceback(each.event).decode(errors="replace"),
        )
        for each in failed
    ]
    print_table(["FAILED AT", "STEP", "ATTEMPT", "FAILURE"], rows, empty="No attempt has failed.")
    say()
    if repeated:
        again = [(each.step_id, each.attempt, each.deliveries, ", ".join(each.workers)) for each in repeated]
        print_table(["REDELIVERED STEP", "ATTEMPT", "DELIVERIES", "WORKERS"], again)
        say()
    _print_tracebacks(run)
    print_letters(letters)
    if spans:
        say()
        print_spans(spans)


def _print_tracebacks(run: Run) -> None:
    failed = [(step_id, step) for step_id, step in run.steps.items() if step.traceback and step.error]
    for step_id, step in sorted(failed, key=lambda each: each[1].ended_ns)[-_MAX_TRACEBACKS:]:
        for line in (f"In {step_id}:", *step.traceback.splitlines(), ""):
            say(line)
