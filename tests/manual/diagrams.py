"""Draws the manual's state diagrams from the core's table: `python -m tests.manual.diagrams`."""

import re

from dagnats.core.state_machine import Edge, RunEdges, StepEdges
from tests.manual.pages import ROOT

PAGE = ROOT / "docs/concepts.md"


def diagram(table):
    causes = {}
    for edge in vars(table).values():
        for source in edge.sources if isinstance(edge, Edge) else ():
            if source != edge.target:
                causes.setdefault((source, edge.target), []).append(edge.cause)
    arrows = [f"    {source} --> {target}: {', or '.join(why)}\n" for (source, target), why in causes.items()]
    return f"stateDiagram-v2\n    [*] --> pending\n{''.join(arrows)}"


def redrawn():
    tables = iter([RunEdges, StepEdges])
    text, count = re.subn(r"stateDiagram-v2\n[^`]*", lambda _: diagram(next(tables)), PAGE.read_text())
    assert count == 2
    return text


if __name__ == "__main__":
    PAGE.write_text(redrawn())
