"""An orchestrator's tracing. While `is_on` is false, nothing here is called."""

import logging
import zlib
from typing import Final

from dagnats.core.actions import Action
from dagnats.core.state import LogEntry, Run
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import header_lines, id_header
from dagnats.protocol import telemetry, trace_context, wire
from dagnats.server.telemetry import spans

log = logging.getLogger(__name__)


class Tracer:
    def __init__(self) -> None:
        self.is_on = False

    def start(self, connection: Connection, share: float) -> None:
        """`share` is how many of the runs without a caller's context are traced."""
        self._connection, self._threshold = connection, share * (1 << 32)
        self.is_on = True

    def follows(self, run: Run) -> bool:
        if caller := trace_context.parse(run.trace_parent):
            return caller.sampled
        return zlib.crc32((run.root_run_id or run.run_id).encode()) < self._threshold

    def step_parent(self, run: Run, step_id: str) -> str:
        """The traceparent of a child run."""
        return _traceparent(run, spans.span_id(run.run_id, step_id))

    def task_headers(self, run: Run, task: wire.Task) -> str:
        parent = _traceparent(run, spans.span_id(run.run_id, task.step_id, task.attempt, task.iteration))
        return header_lines({"traceparent": parent, "tracestate": run.trace_state})

    def applied(self, run: Run, log_entry: LogEntry, todo: list[Action]) -> None:
        """Spans are sent once and not confirmed: a run waits for none of them."""
        try:
            if self.follows(run):
                for span in spans.ended_by(run, log_entry, todo):
                    headers = id_header(f"{span.trace_id.hex()}.{span.span_id.hex()}.{log_entry.seq}")
                    self._connection.publish(telemetry.SPANS, wire.encode(span), headers=headers)
        except Exception:
            log.exception("run %s: a span was dropped", run.run_id)


def _traceparent(run: Run, span_id: bytes) -> str:
    return f"00-{spans.trace_id_of(run)}-{span_id.hex()}-01"


TRACER: Final = Tracer()
