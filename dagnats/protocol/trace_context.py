"""W3C trace context, and that of whoever is starting a run."""

import contextlib
import re
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

_PARENT = re.compile(
    r"(?:00(?=.{53}$)|(?!00|ff)[0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(?:-.*)?"
)
_STATE = re.compile(r"[\t -~]{1,512}")

_caller: ContextVar[tuple[str, str]] = ContextVar("trace_context", default=("", ""))


class TraceParent(NamedTuple):
    trace_id: str
    span_id: str
    flags: str

    @property
    def sampled(self) -> bool:
        return bool(int(self.flags, 16) & 1)

    def __str__(self) -> str:
        return f"00-{self.trace_id}-{self.span_id}-{self.flags}"


def parse(text: str) -> TraceParent | None:
    found = _PARENT.fullmatch(text)
    return TraceParent(*found.groups()) if found else None


@contextlib.contextmanager
def called_with(traceparent: str, tracestate: str) -> Iterator[None]:
    """Runs that are started inside the block belong to this trace."""
    token = _caller.set((traceparent, tracestate))
    try:
        yield
    finally:
        _caller.reset(token)


def of_caller() -> tuple[str, str]:
    """Its traceparent and tracestate, or empty texts."""
    text, state = _caller.get()
    if not text and "opentelemetry.trace" in sys.modules:
        text, state = _of_current_span()
    return checked(text, state) if text else ("", "")


def checked(text: str, state: str) -> tuple[str, str]:
    """What is malformed is left out, as W3C asks."""
    if (parent := parse(text)) is None:
        return "", ""
    return str(parent), state if _STATE.fullmatch(state) else ""


def _of_current_span() -> tuple[str, str]:
    span = sys.modules["opentelemetry.trace"].get_current_span().get_span_context()
    if not span.is_valid:
        return "", ""
    return f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}", span.trace_state.to_header()
