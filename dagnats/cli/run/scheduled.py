"""What the run commands do with a run that waits for its time."""

import time

from dagnats.cli.output import label_text, local_time, print_fields, print_json, print_table, report, shorten
from dagnats.client.scheduling import SCHEDULED, ScheduledRun
from dagnats.client.services import Services
from dagnats.errors import InvalidInput
from dagnats.protocol.times import format_time, parse_duration, parse_time


def instant(text: str) -> int:
    try:
        return parse_time(text) if text[4:5] == "-" else time.time_ns() + parse_duration(text)
    except ValueError:
        raise InvalidInput(
            f"--at: {text[:40]!r} is neither a time such as 2030-01-31T09:00:00Z nor a duration such as 2h"
        ) from None


async def start(
    services: Services,
    workflow: str,
    input: bytes,
    at_ns: int,
    key: str,
    labels: dict[str, str] | None,
    as_json: bool,
) -> None:
    run_id = await services.scheduler.schedule(workflow, input, at_ns, idempotency_key=key, labels=labels)
    line = f"Scheduled: {run_id} for {local_time(format_time(at_ns))}"
    report({"run_id": run_id, "status": SCHEDULED}, line, as_json)


async def show(services: Services, run: ScheduledRun, as_json: bool) -> None:
    if as_json:
        print_json(run)
        return
    print_fields(
        {
            "Run": run.run_id,
            "Workflow": run.workflow_id,
            "Status": run.status,
            "Waits for": f"its start at {local_time(run.run_at)}" if run.status == SCHEDULED else "",
            "Labels": label_text(run.labels),
            "Created": local_time(run.created_at),
            "Input": f"({run.input_ref.size} bytes)" if run.input_ref else shorten(run.input),
        }
    )


async def cancel(services: Services, run: ScheduledRun, compensate: bool, force: bool, as_json: bool) -> None:
    """It has done nothing that `compensate` could undo, and has no function to stop."""
    await services.scheduler.cancel(run.run_id)
    report({"run_id": run.run_id, "cancelled": True}, f"Cancelled: {run.run_id}", as_json)


async def print_all(services: Services, workflow: str, limit: int, as_json: bool) -> None:
    if limit < 1:
        raise InvalidInput("limit must be more than 0")
    waiting = await services.scheduler.all(workflow)
    runs = waiting[:limit]
    if as_json:
        sizes = {"total": len(waiting), "returned": len(runs), "truncated": len(waiting) > limit}
        print_json({"runs": runs, **sizes})
    else:
        rows = [(run.run_id, run.workflow_id, local_time(run.run_at)) for run in runs]
        print_table(["RUN", "WORKFLOW", "STARTS"], rows, empty="No runs are scheduled.")
