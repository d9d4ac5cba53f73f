"""`dagnats trace`."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator

import click

from dagnats.cli.output import local_time, print_json, print_table, say, shorten
from dagnats.cli.session import connected, json_option
from dagnats.client.filters import instant
from dagnats.client.services import Services
from dagnats.core.state import RUN_STATUSES, Run
from dagnats.errors import NotFound
from dagnats.protocol.times import MILLISECOND, MINUTE, SECOND, format_duration, parse_time
from dagnats.server.telemetry.query import MAX_SPANS, FoundSpan, read_trace, scan_spans
from dagnats.server.telemetry.tracer import trace_id_of

_TRACE_ID = re.compile(r"[0-9a-fA-F]{32}")
_MAX_INDENT = 60


class _ShowByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0] not in (*self.commands, *ctx.help_option_names):
            args = ["show", *args]
        return super().parse_args(ctx, args)


@click.group(cls=_ShowByDefault)
def trace() -> None:
    """Show the spans of a run or a trace. They are made only by `dagnats serve --tracing on`.

    \b
    Examples:
      dagnats trace --last
      dagnats trace 4bf92f3577b34da6a3ce929d0e0e4736
      dagnats trace search --workflow gallery --state failed
    """


@trace.command()
@click.argument("target", metavar="RUN|TRACE_ID", required=False)
@click.option("--last", is_flag=True, help="The newest run.")
@click.option(
    "--since", default="24h", metavar="TIME", show_default=True, help="Where to look for a trace id."
)
@json_option
@connected
async def show(services: Services, target: str | None, last: bool, since: str, as_json: bool) -> None:
    """Show a trace as a tree. The word `show` may be left out.

    \b
    Example:
      dagnats trace 3f2a9c41 --json
    """
    if last == (target is not None):
        raise click.UsageError("expected RUN, TRACE_ID or --last")
    since_ns, reader = instant(since) or 0, services.reader
    try:
        run = await reader.get(await (reader.newest() if target is None else reader.resolve(target)))
    except NotFound:
        if target is None or not _TRACE_ID.fullmatch(target):
            raise
        spans = await read_trace(services.store.connection, target.lower(), since_ns)
        absence = f"there is no run {target}, and no such trace since {since}"
    else:
        spans = await spans_of_run(services, run)
        absence = f"run {run.run_id} has no spans yet, or was not traced: see `dagnats serve --tracing`"
    if not spans:
        raise NotFound(absence)
    if as_json:
        print_json(spans)
    else:
        print_spans(spans)


async def spans_of_run(services: Services, run: Run) -> list[FoundSpan]:
    """With the rest of its trace, as far as that falls in the life of its root run."""
    trace_id = trace_id_of(run)
    if run.root_run_id:
        run = await services.runs.load(run.root_run_id) or run
    until_ns = parse_time(run.completed_at) + 10 * MINUTE if run.completed_at else 0
    return await read_trace(
        services.store.connection, trace_id, parse_time(run.created_at) - SECOND, until_ns
    )


def print_spans(spans: list[FoundSpan]) -> None:
    origin = parse_time(spans[0].start_time)
    say(f"Trace {spans[0].trace_id}, from {local_time(spans[0].start_time)}")
    rows = [
        (
            "  " * min(depth, _MAX_INDENT) + shorten(span.name, 80),
            "+" + _duration(parse_time(span.start_time) - origin),
            _duration(span.duration_ns),
            span.attributes.get("dagnats.status", "failed" if span.error else ""),
            _detail(span),
        )
        for depth, span in _as_tree(spans)
    ]
    print_table(["SPAN", "START", "TOOK", "STATUS", "DETAIL"], rows)
    if len(spans) >= MAX_SPANS:
        say(f"Only the first {MAX_SPANS} spans were read.", err=True)


def _as_tree(spans: list[FoundSpan]) -> Iterator[tuple[int, FoundSpan]]:
    left = {span.span_id for span in spans}
    children = defaultdict(list)
    for span in spans:
        children[span.parent_span_id].append(span)
    # Roots first. Whatever is left after them is in a cycle.
    for root in sorted(spans, key=lambda span: span.parent_span_id in left):
        stack = [(0, root)]
        while stack:
            depth, span = stack.pop()
            if span.span_id in left:
                left.remove(span.span_id)
                yield depth, span
                stack += ((depth + 1, child) for child in reversed(children[span.span_id]))


def _detail(span: FoundSpan) -> str:
    facts = {key.removeprefix("dagnats."): value for key, value in span.attributes.items()}
    if "attempt" in facts:
        words = [
            facts.get("step_id"),
            *(f"{key} {facts[key]}" for key in ("attempt", "iteration") if key in facts),
        ]
    else:
        words = [] if "step_id" in facts else [facts.get("run_id")]
    return ": ".join(filter(None, (" ".join(str(word) for word in words if word), shorten(span.error))))


def _duration(nanoseconds: int) -> str:
    if nanoseconds < SECOND:
        return f"{nanoseconds / MILLISECOND:.1f}ms"
    return (
        f"{nanoseconds / SECOND:.2f}s"
        if nanoseconds < MINUTE
        else format_duration(nanoseconds // SECOND * SECOND)
    )


@trace.command()
@click.option("--workflow", default="", metavar="NAME", help="Only this workflow's runs.")
@click.option(
    "--state", "--status", "state", type=click.Choice(RUN_STATUSES), metavar="STATUS", help="Only these."
)
@click.option("--since", default="1h", metavar="TIME", show_default=True, help="Ended since then.")
@click.option("--limit", type=click.IntRange(1, 10_000), default=100, show_default=True)
@json_option
@connected
async def search(
    services: Services, workflow: str, state: str | None, since: str, limit: int, as_json: bool
) -> None:
    """List the traced runs that have ended, the latest first.

    \b
    Example:
      dagnats trace search --workflow gallery --state failed --since 2h
    """
    found: deque[FoundSpan] = deque(maxlen=limit)
    wanted = {f"dagnats.{key}": value for key, value in (("workflow", workflow), ("status", state)) if value}

    def keep(span: FoundSpan) -> None:
        if all(span.attributes.get(key) == value for key, value in wanted.items()):
            found.appendleft(span)

    await scan_spans(services.store.connection, keep, instant(since) or 0, containing=b'"name":"run ')
    if as_json:
        print_json(list(found))
        return
    rows = [
        (
            span.trace_id,
            *(span.attributes.get(f"dagnats.{key}") for key in ("run_id", "workflow", "status")),
            local_time(span.start_time),
            _duration(span.duration_ns),
        )
        for span in found
    ]
    print_table(["TRACE", "RUN", "WORKFLOW", "STATUS", "STARTED", "TOOK"], rows, empty="No traces match.")
