"""`dagnats logs`."""

import asyncio
from collections import deque

import click

from dagnats.cli.output import local_time, print_json, say
from dagnats.cli.session import connected, json_option
from dagnats.client.filters import instant
from dagnats.client.services import Services
from dagnats.jetstream.message import Stored
from dagnats.protocol import telemetry, wire
from dagnats.protocol.telemetry import SEVERITIES, LogRecord
from dagnats.server.telemetry.query import catch_up, following

_LEVELS = {"debug": "DEBUG", "info": "INFO", "warning": "WARN", "warn": "WARN", "error": "ERROR"}


@click.command()
@click.argument("words", nargs=-1, metavar="[search TEXT]")
@click.option(
    "--level", type=click.Choice(list(_LEVELS), case_sensitive=False), default="debug", help="Least."
)
@click.option("--service", default="", metavar="NAME", help="orchestrator, timer, bridge, worker and so on.")
@click.option("--run", metavar="RUN", help="Only records that name this run.")
@click.option("--trace-id", default="", metavar="ID", help="Only records of this trace.")
@click.option("--since", default="24h", metavar="TIME", show_default=True, help="A time, or this long ago.")
@click.option(
    "--limit", "--tail", type=click.IntRange(0, 10_000), default=100, show_default=True, help="The last N."
)
@click.option("--follow", "-f", is_flag=True, help="Go on printing new records. JSON is then one a line.")
@json_option
@connected
async def logs(
    services: Services,
    words: tuple[str, ...],
    level: str,
    service: str,
    run: str | None,
    trace_id: str,
    since: str,
    limit: int,
    follow: bool,
    as_json: bool,
) -> None:
    """Show the logs of all nodes, and of the workers that publish theirs.

    \b
    Examples:
      dagnats logs --level warning --follow
      dagnats logs --run 3f2a9c41
      dagnats logs search timeout --since 2h
    """
    if words and words[0] != "search":
        raise click.UsageError("expected `search TEXT`, or only options")
    text, least = " ".join(words[1:]).casefold(), SEVERITIES[_LEVELS[level]]
    run_id = await services.reader.resolve(run) if run else ""
    records: deque[LogRecord] = deque()
    arrived = asyncio.Event()

    def matches(record: LogRecord) -> bool:
        return (
            SEVERITIES.get(record.severity.upper(), SEVERITIES["INFO"]) >= least
            and service in ("", record.service_name)
            and trace_id.lower() in ("", record.trace_id)
            and (run_id in record.body or record.attributes.get("run_id") == run_id)
            and text in record.body.casefold()
        )

    def on_record(stored: Stored) -> None:
        try:
            record = wire.decode(telemetry.LOG_RECORD, stored.message.data)
        except wire.Unreadable:  # any program may write here
            return
        if matches(record):
            records.append(record)
            arrived.set()
            if is_past and len(records) > limit:
                records.popleft()

    connection, is_past = services.store.connection, True
    with following(connection, telemetry.LOGS, instant(since) or 0, on_record) as follower:
        await catch_up(connection, follower)
        is_past = False
        if as_json and not follow:
            print_json(list(records))
            return
        if not (records or follow):
            say("No records match.", err=True)
        while True:
            while records:
                _print(records.popleft(), as_json)
            if not follow:
                return
            arrived.clear()
            await arrived.wait()


def _print(record: LogRecord, as_json: bool) -> None:
    if as_json:
        print_json(record, indent=-1)
        return
    source = "/".join(filter(None, (str(record.attributes.get("node", "")), record.service_name)))
    say(f"{local_time(record.timestamp)} {record.severity:<5} {source}: {record.body}")
    for line in str(record.attributes.get("exception.stacktrace", "")).splitlines():
        say(f"    {line}")
