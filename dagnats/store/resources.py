"""The streams, buckets and consumers of a deployment, and the format version that they are in."""

import asyncio
import contextlib
import functools
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Final

from dagnats.errors import DagNatsError, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.consumers import ensure_consumer as ensure_consumer
from dagnats.protocol import subjects
from dagnats.protocol.events import DUPLICATE_WINDOW
from dagnats.protocol.times import DAY, HOUR, MINUTE, SECOND
from dagnats.protocol.versions import FIRST_FORMAT, LATEST_FORMAT
from dagnats.store import stream_checks, streams
from dagnats.store.account import Account, budget_from_environment, put_stream
from dagnats.store.buckets import BUCKET_TTLS as BUCKET_TTLS
from dagnats.store.buckets import MEMBER_TTL as MEMBER_TTL
from dagnats.store.buckets import ROLLED_UP_BUCKETS
from dagnats.store.stream_checks import Problem, StreamConfig

log = logging.getLogger(__name__)

FORMAT_VERSION: Final = 1  # what a worker or a client must know; for nodes see `Layout.format`
MIN_SERVER_VERSION: Final = (2, 14)
DEFAULT_SHARDS: Final = 16
PIN_GROUP: Final = "owner"

FORMAT_CHANGED: Final = "dagnats.format"  # a subject

_FORMAT_KEY = "dagnats.format"
_ENGINE_FORMAT_KEY = "dagnats.engine_format"
_SHARDS_KEY = "dagnats.shards"
_GROUP_COMMIT_KEY = "dagnats.group_commit"
_BUDGET_KEY = "dagnats.store_budget"
_MEMBERS = stream_checks.MEMBERS
_MEMBER_KEYS = "$KV.members.>"  # which processes of the first format write to directly

_MAX_BUCKET_HISTORY = 64


class IncompatibleStore(DagNatsError):
    """What this NATS is or holds cannot be used by this release. Trying again will not help."""


class UnsuitableSettings(IncompatibleStore):
    """A setting of the account or of a stream, which an operator can change, keeps DagNats from working."""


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
    store_budget: int | None = None,
    warn: Callable[[str], object] = lambda _: None,
) -> Layout:
    """Make whatever is missing, once all checks pass. None keeps what the store has, or takes the default."""
    layout, changes, problems = await _plan(connection, shards, replicas, group_commit, store_budget)
    refuse(problems)
    history = changes.pop(subjects.HISTORY)
    await streams.apply(connection, changes.pop(_MEMBERS))
    await admit_from(connection, layout.format)
    await asyncio.gather(*(streams.apply(connection, change) for change in changes.values()))
    # Last, since clients take it as the sign that the store is ready.
    await streams.apply(connection, history)
    await asyncio.gather(*(ensure_shard_consumer(connection, shard) for shard in range(layout.shards)))
    for problem in problems:
        warn(problem.text)
    return layout


async def find_problems(
    connection: Connection,
    *,
    shards: int | None = None,
    replicas: int | None = None,
    store_budget: int | None = None,
) -> list[Problem]:
    """What `set_up` would refuse or warn of. Nothing is changed."""
    try:
        return (await _plan(connection, shards, replicas, None, store_budget))[2]
    except IncompatibleStore as error:
        return [Problem(str(error))]


def refuse(problems: Sequence[Problem]) -> None:
    """Raises if any is fatal."""
    if fatal := sorted((each for each in problems if each.fatal), key=lambda each: not each.foreign):
        rest = f" (and {len(fatal) - 1} more: see `dagnats doctor`)" if len(fatal) > 1 else ""
        raise (IncompatibleStore if fatal[0].foreign else UnsuitableSettings)(fatal[0].text + rest)


async def _plan(
    connection: Connection,
    shards: int | None,
    replicas: int | None,
    group_commit: bool | None,
    budget: int | None,
) -> tuple[Layout, dict[str, streams.Change], list[Problem]]:
    version = tuple(int(part) for part in re.findall(r"\d+", connection.server_version)[:2])
    if version < MIN_SERVER_VERSION:
        raise IncompatibleStore(
            f"the NATS server at {connection.options.public_url} is version {connection.server_version}; "
            "DagNats needs {}.{} or later".format(*MIN_SERVER_VERSION)
        )
    # The account before the streams, so that what another node makes meanwhile is not counted twice.
    account = await Account.read(connection, 1)
    names = [config["name"] for config in stream_configs(Layout(1, 1)) if config["name"] != subjects.HISTORY]
    infos = await asyncio.gather(*(streams.find(connection, name) for name in names))
    found = dict(zip(names, infos, strict=True))
    # The log after the others: only a store that has one writes to them.
    history = found[subjects.HISTORY] = await streams.find(connection, subjects.HISTORY)
    existing = history and _layout_of(history["config"])
    if existing:
        require_known(existing.format)
    if existing and shards and shards != existing.shards:
        raise IncompatibleStore(
            f"this store has {existing.shards} shards, which cannot be changed to {shards}"
        )
    default = existing or Layout(DEFAULT_SHARDS, 1)
    group_commit = default.group_commit if group_commit is None else group_commit
    layout = Layout(shards or default.shards, replicas or default.replicas, group_commit, default.format)
    account = account._replace(replicas=layout.replicas)
    recorded = _budget_of(history)
    changes, problems = {}, []
    for config in stream_configs(layout):
        name, info = config["name"], found[config["name"]]
        if info and not stream_checks.is_ours(config, info, has_log=bool(history)):
            problems.append(stream_checks.foreign(name, has_log=bool(history)))
            continue
        wanted = account.fit(config, budget or recorded)
        needed = {key: wanted[key] for key in wanted if key.startswith("allow_") or key == "num_replicas"}
        metadata = dict(stream_checks.OWNER)
        if name == _MEMBERS:
            del needed["allow_rollup_hdrs"]  # see `admit_from`
        if name == subjects.HISTORY:
            metadata[_GROUP_COMMIT_KEY] = wanted["metadata"][_GROUP_COMMIT_KEY]
            metadata |= {_BUDGET_KEY: str(budget)} if budget else {}
        wanted["metadata"] = wanted.get("metadata", {}) | metadata
        resize = budget not in (None, recorded)
        changes[name] = streams.Change(wanted, info, needed | {"metadata": metadata}, resize)
    problems += await streams.problems(connection, account, list(changes.values()))
    problems += account.consumer_problems(changes[subjects.HISTORY].result, layout.shards)
    return layout, changes, problems


def _budget_of(history: dict[str, Any] | None) -> int | None:
    text = history["config"].get("metadata", {}).get(_BUDGET_KEY, "") if history else ""
    return int(text) if text.isascii() and text.isdecimal() else None


async def require_own(connection: Connection, name: str) -> None:
    """Before a stream of a store that is set up is purged. The first release adopted any of that name."""
    wanted = next(config for config in stream_configs(Layout(1, 1)) if config["name"] == name)
    info = await streams.find(connection, name)
    if info and set(info["config"].get("subjects", ())) != set(wanted["subjects"]):
        raise IncompatibleStore(
            f"the stream {name} holds another program's subjects, not just {', '.join(wanted['subjects'])}, "
            "and is left untouched"
        )


async def fit_restored(
    connection: Connection, described: dict[str, dict[str, Any]], replicas: int, budget: int | None
) -> None:
    """Check the account, and change the settings of a backup's streams, in place, to suit it."""
    history = described[subjects.HISTORY]
    is_new_budget = budget not in (None, _budget_of(history))
    budget = budget or _budget_of(history)
    shards = _layout_of(history["config"]).shards
    if await streams.find(connection, subjects.HISTORY):
        return  # `restore` refuses that in its own words
    _, changes, problems = await _plan(connection, shards, replicas, None, budget)
    refuse(problems)
    for name in described.keys() & changes.keys():
        needed = {"metadata": {_BUDGET_KEY: str(budget)}} if budget and name == subjects.HISTORY else {}
        if is_new_budget:  # it may be lower, which is safe once the contents are seen to fit
            described[name]["config"]["max_bytes"] = -1
        change = streams.Change(changes[name].wanted, described[name], needed, bool(budget))
        refuse(list(change.problems()))
        described[name]["config"] = change.result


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
    config = (await api.request(connection, f"STREAM.INFO.{_MEMBERS}"))["config"]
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


async def ensure_own_streams(connection: Connection, configs: Sequence[StreamConfig]) -> None:
    """For an API that needs no engine. A new stream follows the engine's replicas and store budget."""
    found = [
        ({"retention": "limits"} | config, await streams.find(connection, config["name"]))
        for config in configs
    ]
    for config, info in found:
        if info and not stream_checks.serves(config, info["config"]):
            refuse([stream_checks.foreign(config["name"])])
    is_complete = all(info for _, info in found)
    history = None if is_complete else await streams.find(connection, subjects.HISTORY)
    replicas = history["config"]["num_replicas"] if history else 1
    is_settled = all(info and info["config"]["max_consumers"] > 0 for _, info in found)
    account = Account({}, replicas) if is_settled else await Account.read(connection, replicas)
    budget = None if is_complete else _budget_of(history) or budget_from_environment()
    changes = [streams.Change(account.fit(config, budget), info, {}, False) for config, info in found]
    missing = [change for change in changes if not change.info]
    problems = await streams.problems(connection, account, missing) if missing else []
    for change in changes:
        if change.info:
            problems += stream_checks.harmful_settings(change.wanted, change.info["config"], 0)
    refuse(problems)
    for problem in problems:
        _warn_once(problem.text)
    for change in changes:
        if not change.info:
            await streams.apply(connection, change)
        elif change.info["config"].get("subjects") == change.wanted["subjects"]:
            with contextlib.suppress(Unavailable):  # it works without, up to 1,000 consumers
                await streams.apply(connection, change)


@functools.cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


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
    info = await api.find(connection, f"STREAM.INFO.{subjects.HISTORY}")
    return None if info is None else _layout_of(info["config"])


def _layout_of(history: StreamConfig) -> Layout:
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
        metadata.get(_GROUP_COMMIT_KEY) == "true",
        format_of(history),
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
