"""`dagnats serve` and `dagnats config`."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path

import click

from dagnats.jetstream.options import without_credentials
from dagnats.server.supervisor import settings


def _setting_flags(command: Callable[..., None]) -> Callable[..., None]:
    for key, spec in reversed(settings.SPECS.items()):
        if not spec.secret:
            default = f"  [default: {spec.default}]" if isinstance(spec.default, str) else ""
            command = click.option(settings.flag_name(key), metavar="VALUE", help=spec.help + default)(
                command
            )
    return click.option(
        "--config",
        type=click.Path(path_type=Path, readable=False),
        metavar="FILE",
        envvar="DAGNATS_CONFIG",
        help=f"Settings file. Else {settings.FILE_NAME} here, in ~/.config/dagnats or in /etc/dagnats.",
    )(command)


@click.command()
@_setting_flags
@click.option("--dry-run", is_flag=True, help="Check and show the settings, and start nothing.")
@click.option("--fail-on-port-conflict", is_flag=True, hidden=True, expose_value=False)  # always so
def serve(config: Path | None, dry_run: bool, **flags: str | None) -> None:
    """Run the engine, with an embedded NATS server or on yours.

    Each flag is also a variable (--data-dir is DAGNATS_DATA_DIR) and a key of the settings file (data_dir).
    Secrets have no flag: api_token, read_token, bridge_token, nats_token, nats_password, otlp_headers.

    \b
    Examples:
      dagnats serve
      dagnats serve --data-dir ./data --orchestrators 4
      dagnats serve --nats-url nats://nats1:4222,nats://nats2:4222 --replicas 3
    """
    loaded = settings.load(flags, config)
    if dry_run:
        settings.check(loaded.settings)
        _print_table(loaded)
        return
    _hide_credentials(flags["nats_url"] or "")

    from dagnats.server.supervisor import supervisor

    supervisor.serve(loaded)


@click.group()
def config() -> None:
    """Inspect the settings of `dagnats serve`."""


@config.command()
@_setting_flags
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def show(config: Path | None, as_json: bool, **flags: str | None) -> None:
    """Show each setting and where its value comes from. Secrets are hidden.

    \b
    Examples:
      dagnats config show
      dagnats config show --config /etc/dagnats/dagnats.yaml --json
    """
    loaded = settings.load(flags, config)
    if as_json:
        shown = {key: loaded.shown(key) for key in settings.SPECS}
        file = loaded.file and str(loaded.file)
        workers = {task.task_type: task.target for task in loaded.settings.builtin_tasks}
        rest = {"builtin_workers": workers, "config_file": file, "sources": loaded.sources}
        click.echo(json.dumps(shown | rest, indent=2))
    else:
        _print_table(loaded)


def _print_table(loaded: settings.Loaded) -> None:
    click.echo(f"Settings file: {loaded.file or 'none'}\n\n{'SETTING':<23}{'SOURCE':<12}VALUE")
    for key, source in loaded.sources.items():
        value = str(loaded.shown(key) or "-")
        click.echo(f"{key:<23}{source:<12}{value if value.isprintable() else ascii(value)}")
    if tasks := loaded.settings.builtin_tasks:
        click.echo(f"\nBuilt-in workers: {', '.join(task.task_type for task in tasks)}")


def _hide_credentials(url: str) -> None:
    """Start again with the URL in the environment: anyone can read a command line, and forks inherit it."""
    arguments = [argument.removesuffix(url) if url else argument for argument in sys.orig_argv]
    if url != without_credentials(url) and arguments != sys.orig_argv:
        os.execve(sys.executable, arguments, os.environ | {"DAGNATS_NATS_URL": url})
