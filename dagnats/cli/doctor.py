"""`dagnats doctor`."""

import asyncio
from pathlib import Path

import click
import msgspec

from dagnats.cli.session import fail, json_option, nats_option
from dagnats.cli.text import printable
from dagnats.jetstream.options import NatsOptions
from dagnats.server.supervisor import diagnostics, settings
from dagnats.store import probes
from dagnats.store.permissions import Kind


@click.command()
@click.option(
    "--for",
    "kind",
    type=click.Choice(["node", "worker", "functions", "client"]),
    default="node",
    show_default=True,
    help="What the NATS user is meant to run: `functions` is a worker that has workflow functions.",
)
@click.option(
    "--config",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    envvar="DAGNATS_CONFIG",
    help="A node's settings file, found as `serve` finds it.",
)
@nats_option
@json_option
def doctor(kind: Kind, config: Path | None, nats_url: str | None, as_json: bool) -> None:
    """Check that a NATS server has all that DagNats needs, and exit with 1 if not.

    It stores nothing, so it is safe beside a running deployment.

    \b
    Examples:
      dagnats doctor --nats-url nats://nats1:4222
      DAGNATS_NATS_CREDS=worker.creds dagnats doctor --for worker
    """
    node = settings.load({"nats_url": nats_url}, config).settings if kind == "node" else None
    options = node.nats if node and node.nats_url else NatsOptions.from_environment(nats_url)
    with probes.quietly():
        findings = asyncio.run(diagnostics.examine(options, kind, node))
    is_ok = not any(finding.fatal for finding in findings)
    if as_json:
        report = {"ok": is_ok, "for": kind, "nats_url": options.public_url, "findings": findings}
        click.echo(msgspec.json.format(msgspec.json.encode(report)))
    else:
        for finding in findings:
            click.echo(f"{'missing' if finding.fatal else 'warning'}: {printable(finding.text)}")
        if is_ok:
            program = "worker with functions" if kind == "functions" else kind
            click.echo(f"NATS at {options.public_url} has all that a {program} needs")
    if not is_ok:
        fail()
