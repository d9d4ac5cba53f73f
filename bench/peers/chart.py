"""A comparison as an SVG bar chart: a column for each fsync mode, and a row for each workload."""

from collections.abc import Iterator
from html import escape

from bench.peers.results import MODE_TITLES, TITLES, UNITS, Results, Row
from bench.peers.systems import SYSTEMS
from bench.report import number

_MARGIN, _LABEL, _BAR, _VALUE, _LINE = 16, 160, 220, 70, 22
_COLUMN = _LABEL + _BAR + _VALUE
_OUR_COLOUR, _PEER_COLOUR, _INK = "#1f6feb", "#afb8c1", "#1f2328"


def svg(results: Results) -> str:
    panels = list(results.panels())
    modes = list(dict.fromkeys(mode for mode, _, _ in panels))
    workloads = list(dict.fromkeys(workload for _, workload, _ in panels))
    panel_height = (max((len(rows) for *_, rows in panels), default=0) + 2) * _LINE
    width, height = 2 * _MARGIN + len(modes) * _COLUMN, 3 * _LINE + len(workloads) * panel_height
    shapes = [f'<rect width="{width}" height="{height}" fill="#fff"/>']
    for mode, workload, rows in panels:
        x = _MARGIN + modes.index(mode) * _COLUMN
        y = 3 * _LINE + workloads.index(workload) * panel_height
        if workload == workloads[0]:
            shapes.append(_text(x, 1.4 * _LINE, MODE_TITLES[mode], 'font-size="16" font-weight="bold"'))
        # One scale for a workload, so that its two modes can be compared.
        longest = max(row.high for _, other, each in panels if other == workload for row in each)
        shapes += _panel(x, y, workload, rows, _BAR / longest)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="{_INK}" role="img">\n'
        "<title>DagNats and its peers: medians, with the range of the rounds</title>\n"
        + "\n".join(shapes)
        + "\n</svg>\n"
    )


def _panel(x: float, y: float, workload: str, rows: list[Row], scale: float) -> Iterator[str]:
    better = "less" if workload == "latency" else "more"
    yield _text(x, y, f"{TITLES[workload]} ({UNITS[workload]}, {better} is better)", 'font-weight="bold"')
    left = x + _LABEL
    for position, row in enumerate(rows, 1):
        base = y + position * _LINE
        colour = _OUR_COLOUR if SYSTEMS[row.system].is_ours else _PEER_COLOUR
        yield _text(left - 8, base, SYSTEMS[row.system].title, 'text-anchor="end"')
        low, high = left + row.low * scale, left + row.high * scale
        length = row.median * scale
        yield f'<rect x="{left}" y="{base - 12}" width="{length:.1f}" height="16" fill="{colour}"/>'
        yield f'<path d="M{low:.1f} {base - 4}H{high:.1f}" stroke="{_INK}"/>'
        yield _text(high + 6, base, number(row.median))


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(words)}</text>'
