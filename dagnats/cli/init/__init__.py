"""`dagnats init`."""

import shlex
from importlib import resources
from pathlib import Path

import click

from dagnats.cli.output import say
from dagnats.errors import Conflict


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default=".")
def init(folder: Path) -> None:
    """Write a small working project into FOLDER, by default this one. No file is overwritten.

    \b
    Example:
      dagnats init my-project
    """
    templates = (resources.files(__name__) / "template").iterdir()
    files = {folder / each.name.removesuffix(".txt"): each.read_bytes() for each in templates}
    if taken := sorted(path.name for path in files if path.exists() or path.is_symlink()):
        raise Conflict(f"{folder} already has {', '.join(taken)}: name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in sorted(files.items()):
        path.write_bytes(content)
        say(f"Wrote {path}")
    say()
    say("Next:")
    if folder != Path():
        say(f"  cd {shlex.quote(str(folder))}")
    say("  dagnats dev app.py")
    say("And in a second terminal:")
    say("""  dagnats run start word-count '{"text": "one fish two fish"}' --output""")
