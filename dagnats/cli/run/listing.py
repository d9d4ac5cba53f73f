"""The commands that list and count runs."""

from collections.abc import Callable

import click

from dagnats.cli.output import elapsed, label_text, local_time, print_json, print_table, report, say, shorten
from dagnats.cli.run import scheduled
from dagnats.cli.session import connected, json_option, label_option
from dagnats.client.approvals import ListedApproval
from dagnats.client.filters import run_filter
from dagnats.client.services import Services


def _filters(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        label_option("Only runs with this label. Repeat it for more."),
        click.option(
            "--since", metavar="TIME", help="Created since this RFC 3339 time, or this long ago (2h)."
        ),
        click.option("--state", "--status", "state", default="", help="One status, or several with commas."),
        click.option("--workflow", default="", metavar="NAME", help="Only this workflow's runs."),
    ):
        command = option(command)
    return command


@click.command("list")
@_filters
@click.option("--limit", type=int, default=1000, show_default=True, help="At most 10,000.")
@click.option("--cursor", default="", help="Where the previous page ended.")
@click.option("--scheduled", "upcoming", is_flag=True, help="The runs that wait for their time instead.")
@json_option
@connected
async def list_runs(
    services: Services,
    workflow: str,
    state: str,
    since: str | None,
    labels: dict[str, str] | None,
    limit: int,
    cursor: str,
    upcoming: bool,
    as_json: bool,
) -> None:
    """List runs, the newest first.

    \b
    Example:
      dagnats run list --workflow gallery --state failed,cancelled --since 2h
    """
    if upcoming:
        if state or since or labels or cursor:
            raise click.UsageError("--scheduled goes only with --workflow and --limit")
        await scheduled.print_all(services, workflow, limit, as_json)
        return
    wanted = run_filter(workflow, state.split(","), since, labels=labels)
    page = await services.index.page(wanted, limit=limit, cursor=cursor)
    if as_json:
        returned, more = len(page.runs), page.next_cursor
        total = await services.index.count(wanted) if more or cursor else returned
        sizes = {"total": total, "returned": returned, "truncated": bool(more), "next_cursor": more}
        print_json({"runs": page.runs, **sizes})
        return
    rows = [
        (
            run.run_id,
            run.workflow_id,
            run.status,
            local_time(run.created_at),
            elapsed(run.created_at, run.completed_at),
            label_text(run.labels),
        )
        for run in page.runs
    ]
    columns = ["RUN", "WORKFLOW", "STATUS", "CREATED", "TOOK"] + ["LABELS"] * any(row[-1] for row in rows)
    print_table(columns, [row[: len(columns)] for row in rows], empty="No runs match.")
    if page.next_cursor:
        say(f"There are more: add --cursor {page.next_cursor}", err=True)


@click.command()
@_filters
@json_option
@connected
async def count(
    services: Services,
    workflow: str,
    state: str,
    since: str | None,
    labels: dict[str, str] | None,
    as_json: bool,
) -> None:
    """Count runs.

    \b
    Example:
      dagnats run count --workflow gallery --state failed
    """
    total = await services.index.count(run_filter(workflow, state.split(","), since, labels=labels))
    report({"count": total}, str(total), as_json)


@click.command()
@json_option
@connected
async def approvals(services: Services, as_json: bool) -> None:
    """List the steps that wait for approval.

    \b
    Example:
      dagnats run approvals --json
    """
    pending = await services.approvals.pending()
    if as_json:
        print_json(pending)
        return
    rows = [
        (
            each.run_id,
            each.step_id,
            each.workflow,
            local_time(each.expires_at),
            each.description,
            _shown_input(each),
        )
        for each in pending
    ]
    print_table(
        ["RUN", "STEP", "WORKFLOW", "EXPIRES", "DESCRIPTION", "INPUT"],
        rows,
        empty="Nothing waits for approval.",
    )


def _shown_input(approval: ListedApproval) -> str:
    return f"({approval.input_bytes} bytes)" if approval.input_bytes else shorten(approval.input)
