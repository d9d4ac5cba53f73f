"""What a failure says, and how long to wait before the next attempt."""

import msgspec
from msgspec import Raw

from dagnats.definition.model import RetryPolicy
from dagnats.protocol import wire
from dagnats.protocol.names import derived_id
from dagnats.protocol.times import HOUR, MILLISECOND

_DEFAULT_MULTIPLIER = 2.0
_DEFAULT_RETRY_AFTER_MS = 100
_TEXT = msgspec.json.Decoder(str)


def read_failure(payload: Raw) -> wire.Failure:
    """Any payload is a failure. One that is not a `Failure` is retriable, and its text is the error."""
    text = bytes(payload).decode(errors="replace")
    try:
        if text.startswith('"'):
            return wire.Failure(wire.decode(_TEXT, payload) or "failed")
        failure = wire.decode(wire.FAILURE, payload)
    except ValueError:
        return wire.Failure(text or "failed")
    failure.error = failure.error or text
    return failure


def delay_after(policy: RetryPolicy, failures: int, failure: wire.Failure, seed: str) -> int:
    """Jitter derives from `seed`, so that every replay gives the same wait."""
    if failure.failure_type == wire.RETRY_AFTER:
        asked = failure.retry_after_ms if failure.retry_after_ms > 0 else _DEFAULT_RETRY_AFTER_MS
        return min(asked * MILLISECOND, HOUR)
    delay: float = policy.initial_delay
    if policy.strategy == "linear":
        delay *= failures
    elif policy.strategy == "exponential" and delay:
        try:
            delay *= (policy.multiplier or _DEFAULT_MULTIPLIER) ** (failures - 1)
        except OverflowError:
            delay = HOUR
    longest = min(policy.max_delay or HOUR, HOUR)
    delay = min(delay, longest)
    if policy.jitter:
        share = int(derived_id(seed)[:8], 16) / (1 << 32)
        shortest = delay * (1 - policy.jitter)
        delay = shortest + share * (min(delay * (1 + policy.jitter), longest) - shortest)
    return max(int(delay), MILLISECOND)
