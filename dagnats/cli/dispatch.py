"""`dagnats dispatch`."""

import asyncio

import click
from msgspec import Raw

from dagnats.cli.output import print_json, report, say
from dagnats.cli.session import fail, json_option, nats_option, parse_pairs
from dagnats.dispatch import Dispatcher, Message, Result, Status
from dagnats.errors import InvalidInput
from dagnats.protocol.times import SECOND, parse_duration


@click.command()
@click.argument("capability")
@click.argument("pairs", nargs=-1, metavar="[KEY=VALUE]...")
@click.option(
    "--id", "task_id", default="", help="The task's id. One that was sent before only gets its result."
)
@click.option("--timeout", default="0", metavar="DURATION", help="The limit on each attempt, such as 30s.")
@click.option("--max-attempts", type=click.IntRange(0), default=0, help="The first included.  [default: 1]")
@click.option("--wait", metavar="DURATION", help="Stop waiting for the result after this long.")
@click.option("--no-wait", is_flag=True, help="Print the task's id, and do not wait for its result.")
@json_option
@nats_option
def dispatch(
    capability: str,
    pairs: tuple[str, ...],
    task_id: str,
    timeout: str,
    max_attempts: int,
    wait: str | None,
    no_wait: bool,
    as_json: bool,
    nats_url: str | None,
) -> None:
    """Send a task to a worker that has CAPABILITY, and print its outputs.

    The exit status is 1 unless the task succeeds.

    \b
    Example:
      dagnats dispatch code.review file=main.go --timeout 5m
    """
    if no_wait and wait is not None:
        raise click.UsageError("give only one of --wait and --no-wait")
    seconds = -(-_nanoseconds(timeout, "--timeout") // SECOND)
    timeout_seconds = None if wait is None else _nanoseconds(wait, "--wait") / SECOND
    message = Message(task_id, parse_pairs(pairs), timeout=seconds, max_attempts=max_attempts)

    async def send() -> None:
        dispatcher = Dispatcher(nats_url)
        try:
            future = await dispatcher.start(capability, message)
            if no_wait:
                report({"id": future.id}, future.id, as_json)
            else:
                say(f"Task {future.id} sent; waiting for a worker of {capability}", err=True)
                _show(await future.wait(timeout_seconds), as_json)
        finally:
            await dispatcher.close()

    asyncio.run(send())


def _nanoseconds(text: str, option: str) -> int:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise InvalidInput(f"{option}: {error}") from None


def _show(result: Result, as_json: bool) -> None:
    if as_json:
        print_json(Raw(result.to_json()))
    elif result.outputs is not None:
        print_json(result.outputs)
    if result.status is not Status.SUCCESS:
        say(f"error: task {result.id}: {result.error or result.status}", err=True)
        fail()
