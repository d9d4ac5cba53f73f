"""The store's KV buckets: how long each keeps its values and its delete markers."""

from typing import Final

from dagnats.jetstream.kv import Bucket
from dagnats.jetstream.publisher import Publisher
from dagnats.protocol import gates
from dagnats.protocol.times import DAY, HOUR, SECOND

MEMBER_TTL: Final = 6 * SECOND

BUCKET_TTLS: Final = {
    "workflow_defs": 0,
    "workflow_revisions": 0,
    "workflow_runs": 0,
    "scheduled_runs": 0,
    "workers": 60 * SECOND,
    "event_waiters": 0,
    "rate_limits": 0,
    "concurrency_runs": 0,
    "concurrency_tasks": 0,
    "approval_tokens": 7 * DAY,
    "debounce_state": 14 * DAY,
    "idempotency_keys": 24 * HOUR,
    "http_idempotency": HOUR,
    "sticky_bindings": 25 * HOUR,
    "singleton_locks": 0,
    "checkpoints": 0,
    "signals": 0,
    "triggers": 0,
    "trigger_state": 0,
    "members": MEMBER_TTL,
    "leases": 0,
    "cursors": 0,
    "services": 0,  # this and the next are the Go SDK's
    "worker_status": 120 * SECOND,
}
# A value that the limit of one per key pushes out leaves no trace of that on disk. After a crash of the
# server it is back, if the key's delete marker has gone by then (nats-io/nats-server#8505). One that a
# rollup removes stays removed. So where a deleted key must not return, writes roll up and no limit is met.
ROLLED_UP_BUCKETS: Final = frozenset(
    {
        "workflow_defs",
        "workflow_runs",
        "scheduled_runs",
        "event_waiters",
        "concurrency_runs",
        "concurrency_tasks",
        "approval_tokens",
        "debounce_state",
        "singleton_locks",
        "triggers",
        "trigger_state",
    }
)
# A marker outlives any watcher's lag, then leaves, so that a bucket's size follows its live keys.
_MARKER_TTL = "10m"
# Tickets come and go with every task, and a new limiter must read all their markers.
_MARKER_TTLS = {gates.RUN_TICKETS: "30s", gates.TASK_TICKETS: "30s"}


def open_bucket(publisher: Publisher, name: str) -> Bucket:
    marker_ttl = _MARKER_TTLS.get(name, _MARKER_TTL)
    return Bucket(publisher, name, marker_ttl=marker_ttl, rolls_up=name in ROLLED_UP_BUCKETS)
