"""The NATS permissions that each kind of program needs. The manual's lists are tested against these."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from dagnats.protocol import batches, subjects
from dagnats.protocol.subjects import DEAD_LETTERS, EVENTS, HISTORY, STICKY, TASKS, TIMERS
from dagnats.store.buckets import BUCKET_TTLS

Kind = Literal["node", "worker", "functions", "client"]
Verb = Literal["publish", "subscribe"]

_ANY = "dagnats-doctor"  # stands for a wildcard in a subject that is tried


class Permission(NamedTuple):
    verb: Verb
    pattern: str
    samples: tuple[str, ...]  # subjects to try, since NATS does not say what a user may do
    essential: bool  # without it nothing works; without any other, one feature fails


def _publish(pattern: str, *fillings: str, essential: bool = False) -> Permission:
    """Each of `fillings` takes the place of the first wildcard in one sample."""
    tokens = pattern.split(".")
    first = next((place for place, token in enumerate(tokens) if token in ("*", ">")), -1)
    plain = [_ANY if token in ("*", ">") else token for token in tokens]
    samples = [[*plain[:first], filling, *plain[first + 1 :]] for filling in fillings] or [plain]
    return Permission("publish", pattern, tuple(".".join(sample) for sample in samples), essential)


def _subscribe(pattern: str, *fillings: str, essential: bool = False) -> Permission:
    return _publish(pattern, *fillings, essential=essential)._replace(verb="subscribe")


def _api(pattern: str, *fillings: str, essential: bool = False) -> Permission:
    return _publish(f"$JS.API.{pattern}", *fillings, essential=essential)


def _node() -> list[Permission]:
    unwritten = ("members", "services", "worker_status")
    buckets = [name for name in BUCKET_TTLS if name not in unwritten]
    followed = (HISTORY, TIMERS, EVENTS, "KV_concurrency_runs", "KV_event_waiters", "KV_triggers")
    read = (HISTORY, TASKS, "KV_members", "KV_leases")
    stored = ("history.>", "task.>", "sticky.>", "dead.>", "sleep.>")
    return [
        *(_publish(pattern, essential=True) for pattern in stored),
        *map(_publish, ("event.>", "scheduled.>", "trigger.fire.>", "telemetry.>", "stream.>", "approval.>")),
        _publish("_INBOX.>", f"{_ANY}.1"),  # it answers clients
        _publish("dagnats.>", f"members.2.{_ANY}", "leases", f"ended._.{_ANY}", essential=True),
        _publish("$KV.>", *(f"{name}.{_ANY}" for name in buckets), essential=True),
        _publish("$JS.ACK.>", f"{HISTORY}.{subjects.shard_consumer(0)}.{_ANY}", essential=True),
        _publish("$O.>", f"{subjects.VALUES}.C.{_ANY}"),
        _api("INFO", essential=True),
        _api("STREAM.NAMES"),
        _api("STREAM.LIST"),
        _api("STREAM.INFO.*", HISTORY, TASKS, "KV_members", essential=True),
        _api("STREAM.CREATE.*", HISTORY),
        _api("STREAM.UPDATE.*", HISTORY),
        _api("STREAM.PURGE.*", HISTORY, TASKS),
        _api("STREAM.MSG.GET.*", *read, "KV_workflow_runs", "KV_workflow_defs", essential=True),
        _api("STREAM.MSG.DELETE.*", TIMERS, TASKS, essential=True),
        _api("DIRECT.GET.*", *read, essential=True),
        _api("CONSUMER.CREATE.*.*", *followed, essential=True),
        _api("CONSUMER.INFO.*.*", HISTORY, TASKS, essential=True),
        _api("CONSUMER.LIST.*", TASKS, STICKY),
        _api(f"CONSUMER.PAUSE.{TASKS}.*"),
        _api("CONSUMER.DELETE.*.*", HISTORY),
        _api("CONSUMER.MSG.NEXT.*.*", *followed, essential=True),
        _api(f"CONSUMER.UNPIN.{HISTORY}.*", subjects.shard_consumer(0), essential=True),
        _api("CONSUMER.RESET.*.*", HISTORY, essential=True),
        _subscribe("dagnats.>", "leases", f"shard.{_ANY}.unsaved", essential=True),
        *map(_subscribe, ("history.*", "stream.>", "$KV.signals.>", batches.SUBJECTS)),
        _subscribe("api.>", f"runs.{_ANY}"),
    ]


def _worker(queues: Sequence[str]) -> list[Permission]:
    consumers = [subjects.task_consumer(queue) for queue in queues]
    return [
        _publish("history.*", essential=True),
        _publish("task.>", *(subjects.task(queue, _ANY).removeprefix("task.") for queue in queues)),
        *map(_publish, ("sticky.>", "dead.>", "stream.>", "telemetry.logs", f"{batches.ANSWERS}.*")),
        _subscribe(batches.offer(">")),
        *(_publish(f"$KV.{name}.>") for name in ("workers", "checkpoints", "signals")),
        _publish("$JS.ACK.>", *(f"{TASKS}.{name}.{_ANY}" for name in consumers), essential=True),
        _api("STREAM.INFO.*", HISTORY, essential=True),
        *(_api(f"STREAM.MSG.GET.KV_{name}") for name in ("workflow_runs", "checkpoints", "signals")),
        _api(f"STREAM.MSG.GET.{HISTORY}"),
        _api(f"STREAM.MSG.DELETE.{TASKS}"),
        _api(f"STREAM.MSG.DELETE.{STICKY}"),
        _api(f"DIRECT.GET.{HISTORY}"),
        _publish(f"$O.{subjects.VALUES}.>"),
        *(
            _api(f"{verb}.{subjects.object_stream(subjects.VALUES)}")
            for verb in ("STREAM.MSG.GET", "DIRECT.GET")
        ),
        _api(f"CONSUMER.CREATE.{TASKS}.*", *consumers),
        _api(f"CONSUMER.INFO.{TASKS}.*", *consumers, essential=True),
        _api(f"CONSUMER.MSG.NEXT.{TASKS}.*", *consumers, essential=True),
        *(_api(f"CONSUMER.{verb}.{STICKY}.*") for verb in ("CREATE", "INFO", "DELETE", "MSG.NEXT")),
        *map(
            _subscribe, (subjects.WITHDRAWALS, "dagnats.format", subjects.LARGE_TASK_QUEUED, "$KV.signals.>")
        ),
    ]


def _functions(queues: Sequence[str]) -> list[Permission]:
    """A worker that has workflow functions also registers them, and reads their runs' logs."""
    read = (HISTORY, "KV_workflow_defs", "KV_workflow_revisions", "KV_trigger_state")
    more = [
        *(_publish(f"$KV.{name}.>", essential=True) for name in ("workflow_defs", "workflow_revisions")),
        *(_api(f"STREAM.MSG.GET.{stream}", essential=True) for stream in read),
        _api(f"DIRECT.GET.{HISTORY}", essential=True),
        *(_publish(f"$KV.{name}.>") for name in ("triggers", "trigger_state")),
        _api("STREAM.MSG.GET.KV_triggers"),
        _publish("dagnats.index.*", "locate"),
        *(
            _api(f"{verb}.{subjects.object_stream(subjects.ARCHIVE)}")
            for verb in ("STREAM.MSG.GET", "DIRECT.GET")
        ),
        _subscribe(subjects.function_news(">"), essential=True),
    ]
    return list({each[:2]: each for each in (*_worker(queues), *more)}.values())


def _client() -> list[Permission]:
    written = (
        "workflow_defs", "workflow_revisions", "idempotency_keys", "signals", "approval_tokens",
        "scheduled_runs", "triggers", "trigger_state", "singleton_locks",
    )  # fmt: skip
    listed = ("KV_workflow_runs", DEAD_LETTERS)
    return [
        *map(_publish, ("history.*", "event.>", "scheduled.>", "trigger.fire.>")),
        *map(_publish, ("dagnats.shard.*.unsaved", "dagnats.process.*.report", "dagnats.chunks.flush")),
        _publish("dagnats.index.*", "query"),
        *(_publish(f"$KV.{name}.>") for name in written),
        _api("STREAM.INFO.*", HISTORY, essential=True),
        _api("STREAM.MSG.GET.*", "KV_workflow_defs", "KV_workflow_runs", HISTORY),
        _publish(f"$O.{subjects.VALUES}.>"),
        _api("DIRECT.GET.*", HISTORY),
        _api(f"CONSUMER.INFO.{HISTORY}.*", subjects.shard_consumer(0)),
        *(_api(f"CONSUMER.{verb}.{on}.*") for on in listed for verb in ("CREATE", "DELETE", "MSG.NEXT")),
        _subscribe("dagnats.ended.>", f"{_ANY}.*"),
        *map(_subscribe, ("dagnats.format", "history.*", "stream.>")),
    ]


def needed_by(kind: Kind, queues: Iterable[str] = ()) -> list[Permission]:
    """`queues` are those of a certain worker, which may be allowed no others.

    Subscribing to the inbox is left out: a connection does not open without it.
    """
    if kind in ("worker", "functions"):
        return (_worker if kind == "worker" else _functions)([*queues] or [_ANY])
    return _node() if kind == "node" else _client()
