"""What an event that cannot be read still says about whose it is."""

import contextlib
import itertools
import json
import re

from msgspec import Struct

from dagnats.protocol import events

_MAX_TOKENS = 100_000  # past these the message id has to do
_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_SCALAR = re.compile(rb'\s*+:\s*+("[^"]{0,1024}"|[-+.\w]{1,32}(?=\s*+[,}]))')
_NUMBER = re.compile(r"\d{1,20}(?:\.0*)?", re.ASCII)
# Workers' ids are `{run}.{step}.{type}`, and then what `events.worker_message_id` and a pause add.
_WORKER_ID = re.compile(
    r"(?P<step>.+)\.(?P<type>step\.(?:completed|failed|continue|paused|started))(?P<numbers>(?:\.\d{1,20}){0,3})",
    re.ASCII,
)
_GO_CONTINUE_ID = re.compile(r"(?P<step>.+)\.continue\.(?:(?P<iteration>\d{1,9})|bridge)\.\d+", re.ASCII)


class Origin(Struct, gc=False):
    """What is not known is empty, or None."""

    run_id: str = ""
    type: str = ""
    step_id: str = ""
    attempt: int | None = None
    iteration: int | None = None
    log_seq: int | None = None  # of a pause
    child_run_id: str = ""


def from_body(data: bytes) -> Origin:
    event, payload = _scalars(data)
    return Origin(
        event.get("run_id", ""),
        event.get("type", ""),
        event.get("step_id", ""),
        _number(event.get("attempt_number", "")) or None,
        _number(event.get("iteration", "")),
        _number(payload.get("log_seq", "")),
        payload.get("child_run_id", ""),
    )


def from_message_id(run_id: str, message_id: str) -> Origin:
    owner, _, rest = message_id[:1024].partition(".")
    if owner != run_id:
        return Origin(child_run_id=owner)
    if found := _WORKER_ID.fullmatch(rest):
        numbers: list[int | None] = [int(each) for each in found["numbers"].split(".")[1:]]
        log_seq = numbers.pop() if found["type"] == events.STEP_PAUSED and len(numbers) > 1 else None
        attempt, iteration, *_ = [*numbers, None, None]
        return Origin(run_id, found["type"], found["step"], attempt or None, iteration, log_seq)
    if found := _GO_CONTINUE_ID.fullmatch(rest):
        return Origin(run_id, events.STEP_CONTINUE, found["step"], None, _number(found["iteration"] or ""))
    return Origin()


def _scalars(data: bytes) -> tuple[dict[str, str], dict[str, str]]:
    """The whole scalar members of the event and of its payload, as text."""
    event: dict[str, str] = {}
    payload: dict[str, str] = {}
    depth, member = 0, b""
    for token in itertools.islice(_TOKEN.finditer(data), _MAX_TOKENS):
        text = token[0]
        if text in (b"{", b"["):
            depth += 1
        elif text in (b"}", b"]"):
            depth -= 1
        elif depth == 1 or (depth == 2 and member == b'"payload"'):
            member = text if depth == 1 else member
            if found := _SCALAR.match(data, token.end()):
                with contextlib.suppress(ValueError):
                    if (value := json.loads(found[1])) is not None:
                        (event if depth == 1 else payload)[json.loads(text)] = str(value)
    return event, payload


def _number(text: str) -> int | None:
    return int(text.partition(".")[0]) if _NUMBER.fullmatch(text) else None
