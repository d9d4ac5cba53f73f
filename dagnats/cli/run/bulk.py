"""The commands that act on many runs."""

from collections.abc import Callable
from typing import BinaryIO

import click
from msgspec import Raw

from dagnats.cli.output import print_json, say
from dagnats.cli.run.control import compensate_option, force_option
from dagnats.cli.session import connected, json_option, label_option, read_payload, read_payload_lines
from dagnats.client.bulk import CANCELLABLE, RETRY_MODES, BulkCancel, BulkRetry, BulkStart
from dagnats.client.services import Services


def _selection(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--dry-run", is_flag=True, help="Only list the runs."),
        click.option(
            "--before", metavar="TIME", help="Created at or before this RFC 3339 time, or this long ago."
        ),
        click.option(
            "--after", metavar="TIME", help="Created at or after this RFC 3339 time, or this long ago."
        ),
        label_option("Only runs with this label. Repeat it for more."),
        click.option("--workflow", metavar="NAME", help="Whose runs. Required without --label."),
    ):
        command = option(command)
    return command


@click.command()
@click.argument("inputs", nargs=-1)
@click.option("--workflow", required=True, metavar="NAME", help="Whose runs.")
@label_option("A label for each run. Repeat it for more.")
@click.option("--from-file", type=click.File("rb"), help="One JSON input a line; - for standard input.")
@json_option
@connected
async def bulk(
    services: Services,
    inputs: tuple[str, ...],
    workflow: str,
    labels: dict[str, str] | None,
    from_file: BinaryIO | None,
    as_json: bool,
) -> None:
    """Start up to 1,000 runs, and print their ids.

    \b
    Example:
      dagnats run bulk --workflow gallery --from-file albums.jsonl
    """
    payloads = [*map(read_payload, inputs), *(read_payload_lines(from_file) if from_file else ())]
    started = await services.bulk.start(BulkStart(workflow, [Raw(payload) for payload in payloads], labels))
    _print(started, started.run_ids, f"Started {started.total} runs.", as_json)


@click.command("cancel-all")
@_selection
@click.option("--status", type=click.Choice(list(CANCELLABLE)), default="all", show_default=True)
@compensate_option
@force_option
@json_option
@connected
async def cancel_all(
    services: Services,
    workflow: str | None,
    labels: dict[str, str] | None,
    after: str,
    before: str,
    dry_run: bool,
    status: str,
    compensate: bool,
    force: bool,
    as_json: bool,
) -> None:
    """Cancel up to 1,000 unfinished runs, by workflow or label.

    \b
    Example:
      dagnats run cancel-all --workflow gallery --before 1d --dry-run
    """
    request = BulkCancel(
        workflow_id=_workflow(workflow, labels),
        labels=labels,
        after=after,
        before=before,
        dry_run=dry_run,
        status=status,
        compensate=compensate,
        force=force,
    )
    done = await services.bulk.cancel(request)
    verb = "Would cancel" if dry_run else "Cancelled"
    _print(done, done.cancelled, f"{verb} {len(done.cancelled)} of {done.total} runs.", as_json)


@click.command("retry-all")
@_selection
@click.option(
    "--mode",
    type=click.Choice(RETRY_MODES),
    required=True,
    help="rerun starts new runs with the old inputs; replay resumes the failed ones.",
)
@json_option
@connected
async def retry_all(
    services: Services,
    workflow: str | None,
    labels: dict[str, str] | None,
    after: str,
    before: str,
    dry_run: bool,
    mode: str,
    as_json: bool,
) -> None:
    """Retry up to 1,000 failed runs, by workflow or label.

    \b
    Example:
      dagnats run retry-all --workflow gallery --mode replay --after 2h
    """
    request = BulkRetry(
        workflow_id=_workflow(workflow, labels),
        labels=labels,
        after=after,
        before=before,
        dry_run=dry_run,
        mode=mode,
    )
    done = await services.bulk.retry(request)
    lines = [f"{run.original_run_id} {run.new_run_id}".rstrip() for run in done.retried]
    _print(
        done, lines, f"{'Would retry' if dry_run else 'Retried'} {len(lines)} of {done.total} runs.", as_json
    )


def _workflow(workflow: str | None, labels: dict[str, str] | None) -> str:
    if workflow is None and not labels:
        raise click.UsageError("Missing option '--workflow' or '--label'.")
    return workflow or ""


def _print(outcome: object, lines: list[str], summary: str, as_json: bool) -> None:
    if as_json:
        print_json(outcome)
        return
    for line in lines:
        say(line)
    say(summary, err=True)
