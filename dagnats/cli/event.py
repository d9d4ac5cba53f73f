"""`dagnats event`."""

import click

from dagnats.cli.output import report
from dagnats.cli.session import connected, json_option, read_payload
from dagnats.client.services import Services


@click.group()
def event() -> None:
    """Send events to the runs that wait for them."""


@event.command()
@click.argument("name")
@click.argument("body", default="")
@json_option
@connected
async def send(services: Services, name: str, body: str, as_json: bool) -> None:
    """Send an event. BODY is JSON text, @FILE, or - for standard input.

    \b
    Example:
      dagnats event send order.paid '{"order": {"id": 7}}'
    """
    sequence = await services.control.send_event(name, read_payload(body))
    report({"event": name, "sequence": sequence}, f"Event {name} sent", as_json)
