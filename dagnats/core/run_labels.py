"""The labels that a run starts with, and those that its handlers and its function set."""

import contextlib
from collections.abc import Mapping

from msgspec import Raw

from dagnats.core.graph import NO_GRAPH, Graph
from dagnats.core.sources import Resolver, Unresolved
from dagnats.core.state import PENDING, Run
from dagnats.definition import labels, paths
from dagnats.errors import InvalidInput
from dagnats.protocol import values, wire

_JSON_BYTES_MAX = 6 * labels.MAX_VALUE_BYTES + 2  # of a text whose every byte is escaped


def from_input(graph: Graph, input: bytes | Raw) -> dict[str, str]:
    """A source with no value that a label can hold sets none."""
    found: dict[str, str] = {}
    if graph.labels:
        run = Run("", "", PENDING, "", "", 0, 0, {}, graph=NO_GRAPH)
        run.input, stored = wire.fields_of(input)
        run.stored_input = run.take_stored(stored) if stored else b""
        resolver = Resolver(run)
        for key, source in graph.labels.items():
            with contextlib.suppress(Unresolved, ValueError):
                if values.size_of(data := resolver.value(source)) <= _JSON_BYTES_MAX:
                    found[key] = labels.text_of(paths.parse_json(data))
    return found


def given(graph: Graph, input: bytes | Raw, wanted: object) -> dict[str, str]:
    """A starter's labels, checked. Raises InvalidInput, also if they leave the workflow's own no room."""
    checked = labels.checked(wanted)
    if checked and len(checked) + len(graph.labels) > labels.MAX_LABELS:
        labels.keys_with(checked, from_input(graph, input))
    return checked


def at_start(graph: Graph, start: wire.Start) -> dict[str, str]:
    """What a starter gives overrides the workflow's labels, which override what a child inherits."""
    own = from_input(graph, values.from_fields(start.input, start.input_ref))
    if start.depth:
        return labels.merged(start.labels, own)
    return labels.merged(start.labels, {key: own[key] for key in own if key not in start.labels})


def add(run: Run, added: Mapping[str, str]) -> None:
    """Writers check their labels, but two at once may each take the last place."""
    with contextlib.suppress(InvalidInput):
        run.labels = labels.merged(run.labels, labels.checked(added))
