"""The streams that a store consists of, and the format that they are in."""

from dataclasses import dataclass
from typing import Any, Final

from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.protocol import subjects
from dagnats.protocol.events import DUPLICATE_WINDOW
from dagnats.protocol.times import DAY, MINUTE, SECOND
from dagnats.protocol.values import DEFAULT_MAX_BYTES
from dagnats.protocol.versions import FIRST_FORMAT, LATEST_FORMAT
from dagnats.store import stream_checks
from dagnats.store.account import put_stream
from dagnats.store.buckets import BUCKET_TTLS, ROLLED_UP_BUCKETS
from dagnats.store.stream_checks import StreamConfig

FORMAT_VERSION: Final = 1  # what a worker or a client must know; for nodes see `Layout.format`
FORMAT_CHANGED: Final = "dagnats.format"  # a subject

_FORMAT_KEY = "dagnats.format"
_ENGINE_FORMAT_KEY = "dagnats.engine_format"
_MADE_IN_KEY = "dagnats.made_in_format"
_SHARDS_KEY = "dagnats.shards"
GROUP_COMMIT_KEY: Final = "dagnats.group_commit"
MAX_VALUE_KEY: Final = "dagnats.max_value_bytes"
EVENTS_AGE_KEY: Final = "dagnats.events_max_age"  # not NATS's own limit, which would spare no event
_MEMBER_KEYS = "$KV.members.>"  # which processes of the first format write to directly
_MAX_BUCKET_HISTORY = 64


class IncompatibleStore(DagNatsError):
    """What this NATS is or holds cannot be used by this release. Trying again will not help."""


@dataclass(frozen=True)
class Layout:
    shards: int
    replicas: int
    group_commit: bool = False  # a hint to all who publish: the server syncs every write
    format: int = LATEST_FORMAT  # what a node must know
    max_value_bytes: int = DEFAULT_MAX_BYTES


async def read_layout(connection: Connection) -> Layout:
    """The layout of a store that `set_up` has made."""
    layout = await _find_layout(connection)
    if layout is None:
        url = connection.options.public_url
        raise Unavailable(f"the NATS server at {url} is not set up for DagNats: run `dagnats serve` on it")
    return layout


async def _find_layout(connection: Connection) -> Layout | None:
    info = await api.find(connection, f"STREAM.INFO.{subjects.HISTORY}")
    return None if info is None else layout_of(info["config"])


def layout_of(history: StreamConfig) -> Layout:
    metadata = history.get("metadata", {})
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
        history["num_replicas"],
        metadata.get(GROUP_COMMIT_KEY) == "true",
        format_of(history),
        int(limit) if (limit := metadata.get(MAX_VALUE_KEY, "")).isdecimal() else DEFAULT_MAX_BYTES,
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
        *(
            stream(subjects.object_stream(name), f"$O.{name}.C.>", f"$O.{name}.M.>", allow_rollup_hdrs=True)
            for name in (subjects.VALUES, subjects.ARCHIVE)
        ),
        stream(subjects.TASKS, "task.>", retention="workqueue", allow_atomic=True),
        stream(subjects.EVENTS, "event.>", metadata={EVENTS_AGE_KEY: "7d"}),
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
        stream(
            subjects.CHUNKS,
            "dagnats.chunks.>",  # for the chunks themselves, see `chunk_capture`
            max_bytes=512 << 20,
            discard="old",
            duplicate_window=5 * SECOND,
            allow_rollup_hdrs=True,
            allow_msg_ttl=True,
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
                _MADE_IN_KEY: str(layout.format),
                _SHARDS_KEY: str(layout.shards),
                GROUP_COMMIT_KEY: str(layout.group_commit).lower(),
            },
        ),
    ]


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


def was_made_by_first_release(history_config: dict[str, Any]) -> bool:
    return bool(history_config.get("metadata", {}).get(_MADE_IN_KEY, str(FIRST_FORMAT)) == str(FIRST_FORMAT))


async def record_format(connection: Connection, store_format: int) -> None:
    config = (await api.request(connection, f"STREAM.INFO.{subjects.HISTORY}"))["config"]
    if format_of(config) < store_format:
        config["metadata"][_ENGINE_FORMAT_KEY] = str(store_format)
        await put_stream(connection, "UPDATE", config)
    connection.publish(FORMAT_CHANGED)


def member_subject(known_format: int, slot: str) -> str:
    """Where a process writes its entry in `members`. The bucket's subjects so decide who can be a member."""
    return f"dagnats.members.{known_format}.{slot}"


async def admit_from(connection: Connection, oldest: int) -> int:
    """Let this release be a member, and none that does not know the format `oldest`.

    Returns the oldest format that is admitted. Raises IncompatibleStore if this release is too old itself.
    """
    config = (await api.request(connection, f"STREAM.INFO.{stream_checks.MEMBERS}"))["config"]
    admitted = {
        FIRST_FORMAT if subject == _MEMBER_KEYS else int(subject.split(".")[2])
        for subject in config["subjects"]
    }
    oldest = max(oldest, min(admitted))
    require_known(oldest)
    needed = _admitting(oldest, max(*admitted, LATEST_FORMAT))
    if any(config.get(key) != value for key, value in needed.items()):
        await put_stream(connection, "UPDATE", config | needed)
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
