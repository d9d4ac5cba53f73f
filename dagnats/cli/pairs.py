"""Arguments of the form KEY=VALUE."""

from collections.abc import Iterable

import click


def parse_pairs(pairs: Iterable[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise click.UsageError(f"expected KEY=VALUE, not {pair[:80]!r}")
        if key in values:
            raise click.UsageError(f"{key[:80]!r} is given twice")
        values[key] = value
    return values
