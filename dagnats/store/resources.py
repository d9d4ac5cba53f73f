"""Setting a store up: checking the account and the streams that exist, then making what is missing."""

import asyncio
import contextlib
import functools
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Final

from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.protocol import subjects
from dagnats.protocol.times import DAY, HOUR
from dagnats.store import chunk_capture, stream_checks, streams
from dagnats.store.account import Account, budget_from_environment
from dagnats.store.layout import (
    GROUP_COMMIT_KEY,
    MAX_VALUE_KEY,
    IncompatibleStore,
    Layout,
    admit_from,
    layout_of,
    require_known,
    stream_configs,
)
from dagnats.store.stream_checks import Problem, StreamConfig

log = logging.getLogger(__name__)

MIN_SERVER_VERSION: Final = (2, 14)
DEFAULT_SHARDS: Final = 16
PIN_GROUP: Final = "owner"

_BUDGET_KEY = "dagnats.store_budget"
_MEMBERS = stream_checks.MEMBERS


class UnsuitableSettings(IncompatibleStore):
    """A setting of the account or of a stream, which an operator can change, keeps DagNats from working."""


async def set_up(
    connection: Connection,
    *,
    shards: int | None = None,
    replicas: int | None = None,
    group_commit: bool | None = None,
    store_budget: int | None = None,
    stream_replay: bool | None = None,
    max_value_bytes: int | None = None,
    warn: Callable[[str], object] = lambda _: None,
) -> Layout:
    """Make whatever is missing, once all checks pass. None keeps what the store has, or takes the default."""
    layout, changes, problems = await _plan(
        connection, shards, replicas, group_commit, store_budget, stream_replay
    )
    refuse(problems)
    history = changes.pop(subjects.HISTORY)
    if max_value_bytes:
        for config in (history.wanted, history.needed):
            config["metadata"][MAX_VALUE_KEY] = str(max_value_bytes)
        layout = replace(layout, max_value_bytes=max_value_bytes)
    await streams.apply(connection, changes.pop(_MEMBERS))
    await admit_from(connection, layout.format)
    await asyncio.gather(*(streams.apply(connection, change) for change in changes.values()))
    await chunk_capture.purge_if_off(connection, changes.get(subjects.CHUNKS))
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
    stream_replay: bool | None = None,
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
    existing = history and layout_of(history["config"])
    if existing:
        require_known(existing.format)
    if existing and shards and shards != existing.shards:
        raise IncompatibleStore(
            f"this store has {existing.shards} shards, which cannot be changed to {shards}"
        )
    default = existing or Layout(DEFAULT_SHARDS, 1)
    group_commit = default.group_commit if group_commit is None else group_commit
    layout = Layout(
        shards or default.shards,
        replicas or default.replicas,
        group_commit,
        default.format,
        default.max_value_bytes,
    )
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
            metadata[GROUP_COMMIT_KEY] = wanted["metadata"][GROUP_COMMIT_KEY]
            metadata |= {_BUDGET_KEY: str(budget)} if budget else {}
        wanted["metadata"] = wanted.get("metadata", {}) | metadata
        resize = budget not in (None, recorded)
        changes[name] = streams.Change(wanted, info, needed | {"metadata": metadata}, resize)
        if name == subjects.CHUNKS:
            changes[name] = await chunk_capture.planned(connection, changes[name], stream_replay)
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
    shards = layout_of(history["config"]).shards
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
    is_up_to_date = all(info and info["config"]["max_consumers"] > 0 for _, info in found)
    account = Account({}, replicas) if is_up_to_date else await Account.read(connection, replicas)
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
