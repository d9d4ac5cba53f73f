"""Tables for people and JSON for scripts. Users' text reaches the terminal as text only."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

import click
import msgspec
from msgspec import Raw

from dagnats.cli.text import printable
from dagnats.protocol import wire
from dagnats.protocol.times import MILLISECOND, MINUTE, SECOND, format_duration, parse_time

_COLOURS = {
    "completed": "green",
    "recovered": "green",
    "running": "cyan",
    "queued": "cyan",
    "failed": "red",
    "compensate_failed": "red",
    "cancelled": "yellow",
    "compensated": "yellow",
}
# JSON may hold these as they are, and some terminals act on them.
_UNESCAPED_CONTROLS = re.compile("[\x7f-\x9f]")


def say(line: str = "", *, err: bool = False) -> None:
    click.echo(printable(line), err=err)


def print_json(value: object, *, indent: int = 2) -> None:
    text = msgspec.json.format(wire.encode(value), indent=indent).decode(errors="replace")
    click.echo(_UNESCAPED_CONTROLS.sub(lambda found: f"\\u{ord(found[0]):04x}", text).encode())


def report(value: object, line: str, as_json: bool) -> None:
    """The outcome of an action."""
    if as_json:
        print_json(value)
    else:
        say(line)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], *, empty: str = "") -> None:
    """`empty` is said in place of a table without rows."""
    table = [["-" if cell in (None, "") else printable(str(cell)) for cell in row] for row in rows]
    if not table:
        say(empty)
        return
    widths = [max(map(len, column)) for column in zip(columns, *table, strict=True)]
    click.echo(_styled("  ".join(map(str.ljust, columns, widths)).rstrip(), bold=True))
    for row in table:
        cells = [*map(str.ljust, row[:-1], widths), row[-1]]
        if "STATUS" in columns:
            position = columns.index("STATUS")
            cells[position] = _styled(cells[position], colour=_COLOURS.get(row[position]))
        click.echo("  ".join(cells))


def label_text(labels: Mapping[str, str] | None) -> str:
    return ", ".join(f"{key}={value}" for key, value in (labels or {}).items())


def print_fields(fields: dict[str, object]) -> None:
    width = max(map(len, fields)) + 2
    for name, value in fields.items():
        if value not in (None, ""):
            say(f"{name + ':':<{width}}{value}")


def _styled(text: str, *, colour: str | None = None, bold: bool | None = None) -> str:
    return text if os.environ.get("NO_COLOR") else click.style(text, fg=colour, bold=bold)


def shorten(text: str | bytes | Raw, limit: int = 200) -> str:
    if not isinstance(text, str):
        text = bytes(text)[: 4 * (limit + 1)].decode(errors="replace")
    return text if len(text) <= limit else f"{text[:limit]}..."


def local_time(instant: str | None) -> str:
    try:
        seconds = parse_time(instant or "") // SECOND
    except ValueError:
        return instant or ""
    return datetime.fromtimestamp(seconds).astimezone().strftime("%Y-%m-%d %H:%M:%S")


def elapsed(start: str | None, end: str | None) -> str:
    if not (start and end):
        return ""
    span = max(parse_time(end) - parse_time(start), 0)
    return format_duration(span - span % (SECOND if span > MINUTE else MILLISECOND))


def mebibytes(size: int | None) -> str:
    return "" if size is None else f"{size / (1 << 20):.1f} MiB"
