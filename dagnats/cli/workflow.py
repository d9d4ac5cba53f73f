"""`dagnats workflow`."""

from collections.abc import Iterable
from pathlib import Path

import click

from dagnats.cli.modules import definitions_in
from dagnats.cli.output import print_fields, print_json, print_table, report, say
from dagnats.cli.session import connected, fail, json_option, nats_option
from dagnats.client.services import Services
from dagnats.client.workflows import Registration
from dagnats.core.graph import Graph
from dagnats.definition.file_schema import file_schema
from dagnats.definition.files import MAX_FILE_BYTES, read_document
from dagnats.definition.mermaid import mermaid
from dagnats.definition.model import Definition, Step
from dagnats.definition.parsing import parse_definition, parse_workflow
from dagnats.definition.warnings import Caution, cautions
from dagnats.errors import Conflict, InvalidDefinition
from dagnats.protocol.times import format_duration


@click.group()
def workflow() -> None:
    """Register, check and look at workflow definitions.

    \b
    Examples:
      dagnats workflow validate gallery.yaml
      dagnats workflow register gallery.yaml
      dagnats workflow graph gallery
    """


def _read(file: str) -> object:
    with click.open_file(file, "rb") as opened:
        return read_document(opened.read(MAX_FILE_BYTES + 1), file)


@workflow.command()
@click.argument("file")
@json_option
@nats_option
def register(file: str, as_json: bool, nats_url: str | None) -> None:
    """Register a JSON or YAML file (- for standard input), or all workflows of a .py file.

    Runs that have started keep their definition.

    \b
    Examples:
      dagnats workflow register gallery.yaml
      dagnats workflow register app.py
    """
    if file.endswith(".py"):  # imported before there is an event loop, as when it is run
        connected(_register_all)(nats_url=nats_url, documents=definitions_in(file), as_json=as_json)
    else:
        connected(_register_file)(nats_url=nats_url, file=file, as_json=as_json)


async def _register_file(services: Services, file: str, as_json: bool) -> None:
    _report(await services.workflows.register(_read(file)), as_json)


async def _register_all(services: Services, documents: list[object], as_json: bool) -> None:
    done = []
    for document in documents:
        done.append(await services.workflows.register(document))
        if not as_json:
            _report(done[-1], as_json)
    if as_json:
        print_json(done)


def _report(done: Registration, as_json: bool) -> None:
    report(done, f"Workflow {done.name} {done.action}: {_count_steps(done.steps)}", as_json)
    _warn(done.warnings)


def _warn(warnings: list[Caution]) -> None:
    for each in warnings:
        say(f"warning: {each.message}", err=True)


@workflow.command()
@click.argument("file")
@json_option
def validate(file: str, as_json: bool) -> None:
    """Check a file, without a server, and report all its faults.

    \b
    Example:
      dagnats workflow validate gallery.yaml
    """
    try:
        definition, triggers = parse_workflow(_read(file))
    except InvalidDefinition as error:
        if not as_json:
            raise
        print_json({"valid": False, "error": str(error), "faults": error.faults})
        fail()
    name, steps = definition.name, len(definition.steps)
    line = f"Workflow {name} is valid: {_count_steps(steps)}"
    warnings = cautions(definition, triggers)
    result = {"valid": True, "name": name, "steps": steps}
    report({**result, "warnings": warnings} if warnings else result, line, as_json)
    _warn(warnings)


@workflow.command()
def schema() -> None:
    """Print the JSON Schema of workflow files, for an editor.

    \b
    Example:
      dagnats workflow schema > workflow.schema.json
    """
    print_json(file_schema())


def _count_steps(count: int) -> str:
    return "1 step" if count == 1 else f"{count} steps"


@workflow.command("list")
@json_option
@connected
async def list_workflows(services: Services, as_json: bool) -> None:
    """List the registered workflows.

    \b
    Example:
      dagnats workflow list
    """
    definitions = await services.definitions.all()
    if as_json:
        print_json(definitions)
    else:
        rows = [
            (each.name, each.version, "function" if each.is_function else len(each.steps))
            for each in definitions
        ]
        print_table(["NAME", "VERSION", "STEPS"], rows, empty="No workflows are registered.")


@workflow.command()
@click.argument("name")
@json_option
@connected
async def show(services: Services, name: str, as_json: bool) -> None:
    """Show a registered workflow.

    \b
    Example:
      dagnats workflow show gallery --json > gallery.json
    """
    graph = await services.definitions.latest(name)
    definition = graph.definition
    if as_json:
        print_json(definition)
        return
    timeout = _duration(definition.timeout)
    print_fields(
        {"Name": name, "Version": definition.version, "Revision": graph.revision, "Timeout": timeout}
    )
    say()
    if definition.is_function:
        say(
            f"It is a function, run as the task {definition.steps[0].task}. `run status` shows a run's steps."
        )
        return
    rows = [
        (step.id, step.type, step.task, _duration(step.timeout), ", ".join(_after(step, graph)))
        for step in definition.steps
    ]
    print_table(["STEP", "TYPE", "TASK", "TIMEOUT", "AFTER"], rows)


def _after(step: Step, graph: Graph) -> Iterable[str]:
    return dict.fromkeys((*step.depends_on, *graph.nodes[step.id].parents))


def _duration(nanoseconds: int) -> str:
    return format_duration(nanoseconds) if nanoseconds else ""


@workflow.command()
@click.argument("name")
@click.option("--force", is_flag=True, help="Even if it has triggers, which stay.")
@json_option
@connected
async def delete(services: Services, name: str, force: bool, as_json: bool) -> None:
    """Remove a workflow. Its runs go on, and stay readable.

    \b
    Example:
      dagnats workflow delete gallery
    """
    try:
        await services.workflows.delete(name, force=force)
    except Conflict as error:
        say(f"error: {error}", err=True)
        raise click.exceptions.Exit(2) from None
    report({"name": name, "action": "deleted"}, f"Workflow {name} deleted", as_json)


@workflow.command()
@click.argument("source", metavar="NAME|FILE")
@nats_option
def graph(source: str, nats_url: str | None) -> None:
    """Print a registered workflow, or a file, as a Mermaid flowchart.

    \b
    Example:
      dagnats workflow graph gallery.yaml > gallery.mmd
    """
    if (
        source == "-"
        or "/" in source
        or source.endswith((".json", ".yaml", ".yml"))
        or Path(source).is_file()
    ):
        _print_graph(parse_definition(_read(source)))
    else:
        _print_registered_graph(nats_url=nats_url, name=source)


@connected
async def _print_registered_graph(services: Services, name: str) -> None:
    _print_graph((await services.definitions.latest(name)).definition)


def _print_graph(definition: Definition) -> None:
    for line in mermaid(definition).split("\n"):
        say(line)
