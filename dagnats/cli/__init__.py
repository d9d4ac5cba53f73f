"""The `dagnats` command. Each subcommand's module is imported only when it runs."""

import errno
from importlib import import_module

import click
from click.shell_completion import CompletionItem

from dagnats.cli.text import printable
from dagnats.errors import DagNatsError, InvalidDefinition

# Name: where the command is, and its line in the help.
_COMMANDS = {
    "serve": ("serve:serve", "Run the engine, with an embedded NATS server by default."),
    "worker": ("worker:worker", "Run a Python worker."),
    "workflow": ("workflow:workflow", "Register, check and look at workflow definitions."),
    "run": ("run:run", "Start, follow and control runs."),
    "event": ("event:event", "Send events to the runs that wait for them."),
    "trigger": ("trigger:trigger", "Start runs on a schedule, on messages or on HTTP requests."),
    "singleton": ("singleton:singleton", "List and release the locks of singleton workflows."),
    "dlq": ("dlq:dlq", "List and replay dead letters."),
    "dispatch": ("dispatch:dispatch", "Send a task to a capability, and print its result."),
    "channel": ("channel:channel", "Send messages to an agent, and read its events."),
    "workers": ("status:workers", "List the workers that are connected."),
    "status": ("status:status", "Show the health of the deployment."),
    "doctor": ("doctor:doctor", "Check that a NATS server has all that DagNats needs."),
    "shard": ("status:shard", "Show who owns each shard, and how far behind it is."),
    "trace": ("trace:trace", "Show the spans of a run or a trace."),
    "logs": ("logs:logs", "Show the logs of all nodes."),
    "config": ("serve:config", "Show the settings in effect."),
    "clean": ("housekeeping:clean", "Remove finished runs and old dead letters."),
    "backup": ("housekeeping:backup", "Copy the engine's store to a file."),
    "restore": ("housekeeping:restore", "Load a backup into an empty store."),
    "rebuild": ("housekeeping:rebuild", "Remake every run's snapshot from its log."),
    "repair": ("housekeeping:repair", "Get runs going again after a power cut."),
    "init": ("init:init", "Write a small working project."),
    "dev": ("dev:dev", "Serve a project, and reload it on each change."),
    "completion": ("completion:completion", "Print the script for shell completion."),
    "demo": ("demo:demo", "Run a sample pipeline on a temporary server."),
}


class _Main(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, _, attribute = _COMMANDS[cmd_name][0].partition(":")
        command: click.Command = getattr(import_module(f"{__name__}.{module}"), attribute)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            import difflib

            for nearest in difflib.get_close_matches(args[0], _COMMANDS, n=1):
                ctx.fail(f"No such command {args[0]!r}. Did you mean {nearest!r}?")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        # click's own would import every command.
        names = [name for name in _COMMANDS if name.startswith(incomplete)]
        commands = [CompletionItem(name, help=_COMMANDS[name][1]) for name in names]
        return commands + click.Command.shell_complete(self, ctx, incomplete)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except (DagNatsError, OSError) as error:
            if isinstance(error, OSError) and error.errno == errno.EPIPE:
                raise  # click ends quietly, as `dagnats ... | head` expects
            for line in _describe(error):
                click.echo(f"error: {printable(line)}", err=True)
            ctx.exit(1)


def _describe(error: Exception) -> list[str]:
    if isinstance(error, InvalidDefinition):
        return error.faults
    if isinstance(error, OSError) and error.strerror:
        return [f"{error.filename}: {error.strerror}" if error.filename else error.strerror]
    return [str(error) or type(error).__name__]


@click.group(cls=_Main, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="dagnats", message="dagnats %(version)s")
def main() -> None:
    """A durable DAG workflow engine on NATS JetStream.

    \b
    Examples:
      dagnats demo
      dagnats serve
      dagnats workflow register gallery.yaml
      dagnats run start gallery '{"album": 7}' --watch
    """
