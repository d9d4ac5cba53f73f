"""`dagnats dlq`."""

import asyncio
import sys

import click
import msgspec

from dagnats.cli.output import local_time, print_json, print_table, report, say, shorten
from dagnats.cli.session import connected, json_option
from dagnats.client.redrive import AutoRedrive
from dagnats.client.services import Services
from dagnats.errors import InvalidInput, NotFound, Unavailable
from dagnats.protocol.records import DeadLetter
from dagnats.protocol.times import SECOND, parse_duration


@click.group()
def dlq() -> None:
    """List and replay dead letters: steps that failed for good, and unreadable messages.

    \b
    Examples:
      dagnats dlq list
      dagnats dlq replay 12
      dagnats dlq replay --run 3f2a9c41
    """


async def _run_id(services: Services, reference: str) -> str:
    try:
        return reference and await services.reader.resolve(reference)
    except NotFound:  # an unreadable event may name a run that never was
        return reference


@dlq.command("list")
@click.option("--run", default="", metavar="RUN", help="Only this run's.")
@click.option("--limit", type=int, default=500, show_default=True)
@click.option("--all", "everything", is_flag=True, help="No limit.")
@json_option
@connected
async def list_letters(services: Services, run: str, limit: int, everything: bool, as_json: bool) -> None:
    """List dead letters, the newest first.

    \b
    Example:
      dagnats dlq list --run 3f2a9c41 --json
    """
    log = services.dead_letters
    letters = await log.page(run_id=await _run_id(services, run), limit=sys.maxsize if everything else limit)
    if not as_json:
        print_letters(letters)
        return
    bodies = [(await log.body(letter.sequence)).decode(errors="replace") for letter in letters]
    print_json(
        [
            msgspec.structs.asdict(letter) | {"body": body}
            for letter, body in zip(letters, bodies, strict=True)
        ]
    )


def print_letters(letters: list[DeadLetter]) -> None:
    rows = [
        (each.sequence, local_time(each.timestamp), each.run_id, each.step_id, each.task, shorten(each.error))
        for each in letters
    ]
    print_table(["SEQ", "TIME", "RUN", "STEP", "TASK", "ERROR"], rows, empty="There are no dead letters.")


@dlq.command()
@click.argument("sequence", type=int, required=False, metavar="[SEQ]")
@click.option("--run", default="", metavar="RUN", help="This run's newest letter, in place of SEQ.")
@json_option
@connected
async def replay(services: Services, sequence: int | None, run: str, as_json: bool) -> None:
    """Resume a letter's run at its failed steps. The letter stays.

    \b
    Example:
      dagnats dlq replay 12
    """
    if (sequence is None) == (not run):
        raise click.UsageError("give either SEQ or --run")
    if sequence is None:
        letters = await services.dead_letters.page(run_id=await _run_id(services, run), limit=sys.maxsize)
        if not letters:
            raise NotFound(f"run {run} has no dead letters")
        sequence = max(letters, key=lambda letter: letter.replayable).sequence
    run_id = (await services.redrive.replay(sequence)).run_id
    report({"sequence": sequence, "run_id": run_id, "replayed": True}, f"Resumed: {run_id}", as_json)


@dlq.command()
@click.option("--interval", default="30s", metavar="DURATION", show_default=True, help="Between looks.")
@click.option(
    "--max-replays", type=click.IntRange(1), default=3, show_default=True, help="Resumes of one run, in all."
)
@click.option("--run", default="", metavar="RUN", help="Only this run.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@connected
async def watch(services: Services, interval: str, max_replays: int, run: str, as_json: bool) -> None:
    """Resume each failed run that has a dead letter, old or new, until interrupted.

    \b
    Example:
      dagnats dlq watch --interval 5m --max-replays 2
    """
    try:
        pause = parse_duration(interval) / SECOND
    except ValueError as error:
        raise InvalidInput(f"--interval: {error}") from None
    if pause <= 0:
        raise InvalidInput("--interval must be above 0")
    run_id = run and await services.reader.resolve(run)
    redrive = AutoRedrive(
        services.dead_letters, services.control, services.runs, max_replays=max_replays, run_id=run_id
    )
    while True:
        try:
            async for done in redrive.sweep():
                if as_json:
                    print_json(done, indent=0)
                else:
                    verb = "Resumed" if done.action == "replayed" else "Left failed"
                    say(f"{verb}: {done.run_id} ({done.replays} of {max_replays} replays used)")
        except Unavailable as error:
            say(f"warning: {error}", err=True)
        await asyncio.sleep(pause)
