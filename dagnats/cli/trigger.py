"""`dagnats trigger`."""

import json
import os
import time
from collections.abc import Callable
from typing import Any

import click

from dagnats.cli.output import local_time, print_json, print_table, report, say, shorten
from dagnats.cli.session import connected, fail, json_option, read_payload
from dagnats.client.services import Services
from dagnats.definition import cron
from dagnats.definition.scalars import parse_float
from dagnats.definition.triggers import KINDS, Trigger
from dagnats.errors import InvalidInput, NotFound
from dagnats.protocol.codec import require_json
from dagnats.protocol.times import MILLISECOND, format_duration, parse_duration

_SECRET_VARIABLE = "DAGNATS_WEBHOOK_SECRET"

_FIELD_OPTIONS = (
    click.option("--cron", metavar="EXPR", help="Fire on this schedule."),
    click.option("--tz", metavar="ZONE", help="The schedule's IANA time zone.  [default: UTC]"),
    click.option("--backfill/--no-backfill", default=None, help="Fire the ticks that an outage missed."),
    click.option("--input", metavar="JSON", help="The `data` of the schedule's runs. Also @FILE, or -."),
    click.option("--subject", metavar="SUBJECT", help="Fire for each message on this NATS subject."),
    click.option("--webhook", metavar="/hooks/PATH", help="Fire for each POST to this path."),
    click.option("--http", metavar="/api/PATH", help="Answer requests to this path with a run's response."),
    click.option("--method", help="Of --http.  [default: POST]"),
    click.option("--timeout", metavar="DURATION", help="How long --http waits.  [default: 30s]"),
    click.option("--secret", help=f"Require an HMAC signature.  [env, on create: {_SECRET_VARIABLE}]"),
    click.option("--debounce", metavar="DURATION", help="Fire the last event, after this much quiet."),
    click.option("--debounce-timeout", metavar="DURATION", help="Fire at the first event after this long."),
    click.option("--debounce-key", metavar="PATH", help="Debounce each value at this dot-path apart."),
    click.option("--batch", type=int, metavar="SIZE", help="Fire with this many events at once."),
    click.option("--batch-timeout", metavar="DURATION", help="Fire a batch this long after its first event."),
    click.option("--batch-key", metavar="PATH", help="Batch each value at this dot-path apart."),
)
# Where each option goes. No part means that of the trigger's kind.
_FIELDS = {
    "cron": ("cron", "expression"),
    "tz": ("cron", "timezone"),
    "backfill": ("cron", "backfill"),
    "input": ("cron", "input"),
    "subject": ("subject", "subject"),
    "webhook": ("webhook", "path"),
    "http": ("http", "path"),
    "method": ("http", "method"),
    "timeout": ("http", "timeout_ms"),
    "secret": ("", "secret"),
    "debounce": ("debounce", "period"),
    "debounce_timeout": ("debounce", "timeout"),
    "debounce_key": ("debounce", "key"),
    "batch": ("batch", "max_size"),
    "batch_timeout": ("batch", "timeout"),
    "batch_key": ("batch", "key"),
}


@click.group()
def trigger() -> None:
    """Start runs on a schedule, on messages or on HTTP requests.

    \b
    Examples:
      dagnats trigger create report --cron '15 2 * * *' --tz Europe/Oslo
      dagnats trigger create reindex --subject event.saved --debounce 5s --debounce-key doc
      dagnats trigger create build --webhook /hooks/push --id on-push
      dagnats trigger history on-push
    """


def _field_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_FIELD_OPTIONS):
        command = option(command)
    return command


def _document(kind: str, options: dict[str, Any]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for option, value in options.items():
        if value is None:
            continue
        part, key = _FIELDS[option]
        if (part in KINDS and part != kind) or (not part and kind not in ("webhook", "http")):
            raise InvalidInput(f"--{option} is not for a {kind} trigger")
        document.setdefault(part or kind, {})[key] = _READERS[key](value) if key in _READERS else value
    return document | {part: None for part in ("debounce", "batch") if options[part] in (0, "0")}


def _milliseconds(duration: str) -> int:
    try:
        return parse_duration(duration) // MILLISECOND
    except ValueError as error:
        raise InvalidInput(f"--timeout: {error}") from None


def _json(argument: str) -> object:
    try:
        return json.loads(bytes(require_json(read_payload(argument)) or b"null"), parse_float=parse_float)
    except InvalidInput as error:
        raise InvalidInput(f"--input: {error}") from None


_READERS: dict[str, Callable[[str], object]] = {"timeout_ms": _milliseconds, "input": _json}


def _report(trigger_id: str, action: str, as_json: bool) -> None:
    report({"trigger_id": trigger_id, "action": action}, f"Trigger {trigger_id} {action}", as_json)


@trigger.command()
@click.argument("workflow")
@click.option("--id", "trigger_id", help="Replaces a trigger of this id.  [default: a random one]")
@_field_options
@json_option
@connected
async def create(
    services: Services, workflow: str, trigger_id: str | None, as_json: bool, **options: Any
) -> None:
    """Create a trigger, with one of --cron, --subject, --webhook and --http."""
    kinds = [kind for kind in KINDS if options[kind] is not None]
    if len(kinds) != 1:
        raise click.UsageError("give exactly one of --cron, --subject, --webhook and --http")
    if kinds[0] in ("webhook", "http") and options["secret"] is None:
        options["secret"] = os.environ.get(_SECRET_VARIABLE)
    document = {"workflow_id": workflow, **_document(kinds[0], options)}
    made = await services.triggers.create(document if trigger_id is None else document | {"id": trigger_id})
    try:
        await services.definitions.latest(workflow)
    except NotFound:
        say(f"warning: no run starts until the workflow {workflow} is registered", err=True)
    _report(made.id, "created", as_json)


@trigger.command()
@click.argument("trigger_id", metavar="ID")
@_field_options
@json_option
@connected
async def update(services: Services, trigger_id: str, as_json: bool, **options: Any) -> None:
    """Change a trigger's fields, but not its kind. `--debounce 0` and `--batch 0` turn those off."""
    changes = _document((await services.triggers.get(trigger_id)).kind, options)
    if not changes:
        raise click.UsageError("give at least one option to change")
    await services.triggers.update(trigger_id, changes)
    _report(trigger_id, "updated", as_json)


@trigger.command()
@click.argument("trigger_id", metavar="ID")
@json_option
@connected
async def enable(services: Services, trigger_id: str, as_json: bool) -> None:
    """Let a trigger fire again, from now on."""
    await services.triggers.update(trigger_id, {"enabled": True})
    _report(trigger_id, "enabled", as_json)


@trigger.command()
@click.argument("trigger_id", metavar="ID")
@json_option
@connected
async def disable(services: Services, trigger_id: str, as_json: bool) -> None:
    """Stop a trigger from firing."""
    await services.triggers.update(trigger_id, {"enabled": False})
    _report(trigger_id, "disabled", as_json)


@trigger.command()
@click.argument("trigger_id", metavar="ID")
@click.option("--force", is_flag=True, hidden=True, expose_value=False)  # nothing refuses a deletion
@json_option
@connected
async def delete(services: Services, trigger_id: str, as_json: bool) -> None:
    """Remove a trigger. Its runs go on, and its history stays."""
    await services.triggers.delete(trigger_id)
    _report(trigger_id, "deleted", as_json)


@trigger.command()
@click.argument("trigger_id", metavar="ID")
@click.argument("data", default="")
@json_option
@connected
async def fire(services: Services, trigger_id: str, data: str, as_json: bool) -> None:
    """Start a trigger's run now. DATA is JSON text, @FILE, or - for standard input."""
    run_id = await services.triggers.fire(trigger_id, read_payload(data))
    report({"trigger_id": trigger_id, "action": "fired", "run_id": run_id}, f"Started: {run_id}", as_json)


@trigger.command("list")
@click.option("--workflow", default="", metavar="NAME", help="Only this workflow's.")
@json_option
@connected
async def list_triggers(services: Services, workflow: str, as_json: bool) -> None:
    """List the triggers, without their secrets."""
    found = await services.triggers.all(workflow)
    if as_json:
        print_json(found)
        return
    rows = [
        (each.id, each.workflow_id, each.kind, "enabled" if each.enabled else "disabled", _detail(each))
        for each in found
    ]
    print_table(["ID", "WORKFLOW", "KIND", "STATUS", "FIRES ON"], rows, empty="There are no triggers.")


def _detail(trigger: Trigger) -> str:
    parts = [trigger.route]
    if trigger.cron:
        parts += [trigger.cron.expression, trigger.cron.timezone, "backfill" if trigger.cron.backfill else ""]
        if data := trigger.cron.data:
            parts.append(f"input {shorten(data, 60)}")
    if trigger.subject:
        parts.append(trigger.subject.subject)
    if trigger.debounce:
        parts.append(f"debounced by {format_duration(trigger.debounce.period)}")
    if trigger.batch:
        parts.append(f"in batches of {trigger.batch.max_size}")
    return ", ".join(filter(None, parts))


@trigger.command()
@click.argument("trigger_id", metavar="ID")
@click.option("--limit", type=int, default=10, show_default=True, help="At most 500.")
@json_option
@connected
async def history(services: Services, trigger_id: str, limit: int, as_json: bool) -> None:
    """Show a trigger's firings, the newest first, and why any started no run."""
    firings = await services.triggers.history(trigger_id, limit)
    if as_json:
        print_json(firings)
        return
    rows = [
        (local_time(each.fired_at), each.source, each.run_id, each.status, shorten(each.error))
        for each in firings
    ]
    print_table(["TIME", "SOURCE", "RUN", "STATUS", "ERROR"], rows, empty="It has not fired.")


@trigger.command("test")
@click.argument("argument", metavar="EXPR", required=False)
@click.option("--cron", "option", metavar="EXPR", help="In place of the argument.")
@click.option("--tz", default="UTC", show_default=True, metavar="ZONE", help="An IANA time zone.")
@click.option("--count", type=click.IntRange(1, 100), default=5, show_default=True)
@json_option
def try_expression(argument: str | None, option: str | None, tz: str, count: int, as_json: bool) -> None:
    """Check a cron expression, without a server, and show when it fires next."""
    if (argument is None) == (option is None):
        raise click.UsageError("give either EXPR or --cron")
    expression = argument or option or ""
    try:
        cron.check(expression, tz)
    except InvalidInput as error:
        if not as_json:
            raise
        print_json({"expression": expression, "valid": False, "error": str(error)})
        fail()
    times = [instant.isoformat() for instant in cron.upcoming(expression, time.time_ns(), tz, count)]
    if as_json:
        print_json({"expression": expression, "valid": True, "timezone": tz, "next_times": times})
    else:
        for instant in times:
            say(instant)
