"""The streams, buckets and consumers of a deployment, and the format version that they are in."""

import asyncio
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Final

from dagnats.errors import DagNatsError, Unavailable
from dagnats.protocol import subjects
from dagnats.protocol.events import DUPLICATE_WINDOW
from dagnats.protocol.times import DAY, HOUR, MINUTE, SECOND
from dagnats.protocol.versions import FIRST_FORMAT, LATEST_FORMAT
from dagnats.store import jetstream
from dagnats.store.account import MAX_CONSUMERS, Account, StreamConfig
from dagnats.store.connection import Connection

FORMAT_VERSION: Final = 1  # what a worker or a client must know; for nodes see `Layout.format`
MIN_SERVER_VERSION: Final = (2, 14)
DEFAULT_SHARDS: Final = 16
PIN_GROUP: Final = "owner"
MEMBER_TTL: Final = 6 * SECOND

FORMAT_CHANGED: Final = "dagnats.format"  # a subject

_FORMAT_KEY = "dagnats.format"
_ENGINE_FORMAT_KEY = "dagnats.engine_format"
_SHARDS_KEY = "dagnats.shards"
_GROUP_COMMIT_KEY = "dagnats.group_commit"
_MEMBERS = "KV_members"
_MEMBER_KEYS = "$KV.members.>"  # which processes of the first format write to directly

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
_MAX_BUCKET_HISTORY = 64


class IncompatibleStore(DagNatsError):
    """What this NATS is or holds cannot be used by this release. Trying again will not help."""


@dataclass(frozen=True)
class Layout:
    shards: int
    replicas: int
    group_commit: bool = False  # a hint to all who publish: the server syncs every write
    format: int = LATEST_FORMAT  # what a node must know


async def read_layout(connection: Connection) -> Layout:
    """The layout of a store that `set_up` has made."""
    layout = await _find_layout(connection)
    if layout is None:
        url = connection.options.public_url
        raise Unavailable(f"the NATS server at {url} is not set up for DagNats: run `dagnats serve` on it")
    return layout


async def set_up(
    connection: Connection,
    *,
    shards: int | None = None,
    replicas: int | None = None,
    group_commit: bool | None = None,
) -> Layout:
    """Make whatever is missing. None keeps what the store has, or else takes the default."""
    version = tuple(int(part) for part in re.findall(r"\d+", connection.server_version)[:2])
    if version < MIN_SERVER_VERSION:
        raise IncompatibleStore(
            f"the NATS server at {connection.options.public_url} is version {connection.server_version}; "
            "DagNats needs {}.{} or later".format(*MIN_SERVER_VERSION)
        )
    existing = await _find_layout(connection)
    if existing:
        require_known(existing.format)
    if existing and shards and shards != existing.shards:
        raise IncompatibleStore(
            f"this store has {existing.shards} shards, which cannot be changed to {shards}"
        )
    default = existing or Layout(DEFAULT_SHARDS, 1)
    group_commit = default.group_commit if group_commit is None else group_commit
    layout = Layout(shards or default.shards, replicas or default.replicas, group_commit, default.format)
    limit = {"max_consumers": (await Account.read(connection, layout.replicas)).max_consumers}
    configs = {config["name"]: config | limit for config in stream_configs(layout)}
    history = configs.pop(subjects.HISTORY)
    await ensure_stream(connection, configs.pop(_MEMBERS))
    await admit_from(connection, layout.format)
    await asyncio.gather(*(ensure_stream(connection, config) for config in configs.values()))
    # Last, since clients take it as the sign that the store is ready.
    await ensure_stream(connection, history)
    await asyncio.gather(*(ensure_shard_consumer(connection, shard) for shard in range(layout.shards)))
    return layout


def require_known(store_format: int) -> None:
    if store_format > LATEST_FORMAT:
        raise IncompatibleStore(
            f"the store has format {store_format}, newer than this release's {LATEST_FORMAT}: upgrade DagNats"
        )


def format_of(history_config: dict[str, Any]) -> int:
    text = history_config.get("metadata", {}).get(_ENGINE_FORMAT_KEY, str(FIRST_FORMAT))
    if not (text.isascii() and text.isdecimal()) or int(text) < FIRST_FORMAT:
        raise IncompatibleStore(f"the store has the unknown format {text[:40]!r}: upgrade DagNats")
    return int(text)


async def record_format(connection: Connection, store_format: int) -> None:
    config = (await jetstream.api(connection, f"STREAM.INFO.{subjects.HISTORY}"))["config"]
    if format_of(config) < store_format:
        config["metadata"][_ENGINE_FORMAT_KEY] = str(store_format)
        await jetstream.api(connection, f"STREAM.UPDATE.{subjects.HISTORY}", config)
    connection.publish(FORMAT_CHANGED)


def member_subject(known_format: int, slot: str) -> str:
    """Where a process writes its entry in `members`. The bucket's subjects so decide who can be a member."""
    return f"dagnats.members.{known_format}.{slot}"


async def admit_from(connection: Connection, oldest: int) -> int:
    """Let this release be a member, and none that does not know the format `oldest`.

    Returns the oldest format that is admitted. Raises IncompatibleStore if this release is too old itself.
    """
    config = (await jetstream.api(connection, f"STREAM.INFO.{_MEMBERS}"))["config"]
    admitted = {
        FIRST_FORMAT if subject == _MEMBER_KEYS else int(subject.split(".")[2])
        for subject in config["subjects"]
    }
    oldest = max(oldest, min(admitted))
    require_known(oldest)
    needed = _admitting(oldest, max(*admitted, LATEST_FORMAT))
    if any(config.get(key) != value for key, value in needed.items()):
        await jetstream.api(connection, f"STREAM.UPDATE.{_MEMBERS}", config | needed)
    return oldest


def _admitting(oldest: int, newest: int) -> dict[str, Any]:
    # A node of the first release turns rollups on as it starts. NATS refuses that where purges are denied,
    # and never allows them again. So that node stops there, and no stale update can let it back in.
    is_closed = oldest > FIRST_FORMAT
    return {
        "subjects": [
            _MEMBER_KEYS if each == FIRST_FORMAT else member_subject(each, "*")
            for each in range(oldest, newest + 1)
        ],
        "subject_transform": {"src": "dagnats.members.*.*", "dest": "$KV.members.{{wildcard(2)}}"},
        "deny_purge": is_closed,
        "allow_rollup_hdrs": not is_closed,
    }


async def ensure_stream(connection: Connection, config: dict[str, Any]) -> None:
    """Create a stream. Of one that exists only the replica count is changed: limits are the operator's."""
    name = config["name"]
    info = await jetstream.find(connection, f"STREAM.INFO.{name}")
    if info is None:
        await jetstream.api(connection, f"STREAM.CREATE.{name}", config)
        return
    # A Go worker or a NATS client may have made it first, without the features that we rely on.
    needed = {key: config[key] for key in config if key.startswith("allow_") or key == "num_replicas"}
    if info["config"]["max_consumers"] in (-1, MAX_CONSUMERS):
        needed["max_consumers"] = config["max_consumers"]
    if name == _MEMBERS:
        del needed["allow_rollup_hdrs"]  # see `admit_from`
    if hint := config.get("metadata", {}).get(_GROUP_COMMIT_KEY):
        needed["metadata"] = info["config"].get("metadata", {}) | {_GROUP_COMMIT_KEY: hint}
    if any(info["config"].get(key) != value for key, value in needed.items()):
        await jetstream.api(connection, f"STREAM.UPDATE.{name}", info["config"] | needed)


async def ensure_own_streams(connection: Connection, streams: Sequence[StreamConfig]) -> None:
    """For an API that needs no engine. A new stream gets as many replicas as the engine's, or one."""
    for config in streams:
        info = await jetstream.find(connection, f"STREAM.INFO.{config['name']}")
        if info and info["config"]["max_consumers"] > 0:
            continue
        model = info or await jetstream.find(connection, f"STREAM.INFO.{subjects.HISTORY}")
        account = await Account.read(connection, model["config"]["num_replicas"] if model else 1)
        fitted = {"num_replicas": account.replicas, "max_consumers": account.max_consumers}
        try:
            await ensure_stream(connection, config | fitted)
        except jetstream.ApiError:
            if not await jetstream.find(connection, f"STREAM.INFO.{config['name']}"):  # else we lost a race
                raise


async def ensure_consumer(connection: Connection, stream: str, name: str, **config: object) -> dict[str, Any]:
    """The info of a durable pull consumer, which is created if absent and never updated."""
    if info := await jetstream.find(connection, f"CONSUMER.INFO.{stream}.{name}"):
        return info
    defaults = {"durable_name": name, "ack_policy": "explicit", "max_deliver": -1, "max_ack_pending": -1}
    request = {"stream_name": stream, "action": "create", "config": defaults | config}
    try:
        return await jetstream.api(connection, f"CONSUMER.CREATE.{stream}.{name}", request)
    except jetstream.ApiError:
        if info := await jetstream.find(connection, f"CONSUMER.INFO.{stream}.{name}"):  # lost a race
            return info
        raise


async def ensure_shard_consumer(connection: Connection, shard: int) -> dict[str, Any]:
    return await ensure_consumer(
        connection,
        subjects.HISTORY,
        subjects.shard_consumer(shard),
        filter_subject=f"history.{shard}.*",
        ack_policy="all",
        ack_wait=DAY,  # redelivery is by reset at takeover, never by time
        priority_policy="pinned_client",
        priority_groups=[PIN_GROUP],
        priority_timeout=HOUR,
    )


async def _find_layout(connection: Connection) -> Layout | None:
    info = await jetstream.find(connection, f"STREAM.INFO.{subjects.HISTORY}")
    if info is None:
        return None
    metadata = info["config"].get("metadata", {})
    if _FORMAT_KEY not in metadata:
        raise IncompatibleStore(
            f"the stream {subjects.HISTORY} was made by another program, such as the Go implementation, "
            "and is left untouched: use another NATS account or data folder"
        )
    if metadata[_FORMAT_KEY] not in map(str, range(1, FORMAT_VERSION + 1)):
        raise IncompatibleStore(
            f"the store has format version {metadata[_FORMAT_KEY]}, newer than this release's "
            f"{FORMAT_VERSION}: upgrade DagNats"
        )
    return Layout(
        int(metadata[_SHARDS_KEY]),
        info["config"]["num_replicas"],
        metadata.get(_GROUP_COMMIT_KEY) == "true",
        format_of(info["config"]),
    )


def stream_configs(layout: Layout) -> list[dict[str, Any]]:
    def stream(name: str, *captured: str, **config: object) -> dict[str, Any]:
        # A full stream refuses new messages, unless it says otherwise: nothing accepted is dropped.
        base = {"retention": "limits", "storage": "file", "discard": "new", "allow_direct": True}
        return {"name": name, "subjects": list(captured), "num_replicas": layout.replicas, **base, **config}

    buckets = [
        stream(
            f"KV_{name}",
            f"$KV.{name}.>",
            max_msgs_per_subject=_MAX_BUCKET_HISTORY if name in ROLLED_UP_BUCKETS else 1,
            max_age=ttl,
            duplicate_window=min(ttl or 2 * MINUTE, 2 * MINUTE),
            allow_rollup_hdrs=True,
            allow_msg_ttl=True,
            allow_atomic=True,
            deny_delete=True,
        )
        | (_admitting(layout.format, LATEST_FORMAT) if name == "members" else {})
        for name, ttl in BUCKET_TTLS.items()
    ]
    return [
        *buckets,
        stream(subjects.TASKS, "task.>", retention="workqueue", allow_atomic=True),
        stream(subjects.EVENTS, "event.>"),
        stream(subjects.DEAD_LETTERS, "dead.>", max_age=30 * DAY, duplicate_window=DAY),
        stream(
            subjects.TELEMETRY,
            "telemetry.>",
            max_age=7 * DAY,
            max_bytes=1 << 30,
            discard="old",
            duplicate_window=5 * SECOND,
        ),
        stream(subjects.TIMERS, "sleep.>", "scheduled.>"),
        stream(
            subjects.TRIGGER_HISTORY,
            "trigger.fire.>",
            max_age=30 * DAY,
            max_msgs_per_subject=1000,
            discard="old",
        ),
        stream(subjects.STICKY, "sticky.>", storage="memory", max_age=30 * MINUTE),
        stream(
            subjects.HISTORY,
            "history.>",
            duplicate_window=DUPLICATE_WINDOW,
            allow_atomic=True,
            subject_transform={
                "src": "history.*",
                "dest": f"history.{{{{partition({layout.shards},1)}}}}.{{{{wildcard(1)}}}}",
            },
            metadata={
                _FORMAT_KEY: str(FORMAT_VERSION),
                _ENGINE_FORMAT_KEY: str(layout.format),
                _SHARDS_KEY: str(layout.shards),
                _GROUP_COMMIT_KEY: str(layout.group_commit).lower(),
            },
        ),
    ]
