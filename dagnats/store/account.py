"""What a NATS account and its servers allow, and stream settings that fit that."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, Final, NamedTuple

from dagnats.errors import InvalidInput, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.api import BUDGET_SETTING, BUDGET_VARIABLE, naming_cures
from dagnats.jetstream.connection import Connection, NoResponders
from dagnats.protocol import subjects
from dagnats.protocol.events import DUPLICATE_WINDOW
from dagnats.protocol.sizes import parse_budget
from dagnats.protocol.times import format_duration, parse_duration
from dagnats.store.stream_checks import Problem, StreamConfig

log = logging.getLogger(__name__)

# NATS 2.15 allows 1,000 where neither stream nor account has a limit, and "unlimited" cannot be said.
MAX_CONSUMERS: Final = 1_000_000
API_LEVEL: Final = 4

_MIB = 1 << 20
_STICKY_BYTES = 64 * _MIB
_MEMORY_BYTES_MIN = 16 * _MIB
# Percent of the store budget. With those that are not listed they add up to 100.
_SHARES = {
    subjects.HISTORY: 27,
    subjects.EVENTS: 10,
    subjects.TASKS: 12,
    subjects.TELEMETRY: 5,
    subjects.object_stream(subjects.VALUES): 7,
    subjects.object_stream(subjects.ARCHIVE): 6,
    "KV_workflow_runs": 7,
    subjects.DEAD_LETTERS: 5,
    subjects.TIMERS: 4,
    subjects.TRIGGER_HISTORY: 2,
    subjects.CHUNKS: 2,
    "TASKS": 3,
    "DCAF_CHANNEL_OUT": 2,
    "KV_checkpoints": 1,
    "DCAF_CHANNEL_IN": 1,
}
_OTHER_SHARE = 0.25

_NO_MEMORY = 10028


class Account(NamedTuple):
    """As `$JS.API.INFO` describes it, for streams of one replica count."""

    info: dict[str, Any]
    replicas: int

    @classmethod
    async def read(cls, connection: Connection, replicas: int) -> "Account":
        """A user that may not ask gets an account without limits, and hears of each as it is met."""
        try:
            with naming_cures():
                return cls(await api.request(connection, "INFO"), replicas)
        except Unavailable as error:
            if isinstance(error, api.ApiError) or isinstance(error.__context__, NoResponders):
                raise
            log.debug("cannot read the account's limits: %s", error)
            return cls({}, replicas)

    @property
    def _tier(self) -> dict[str, Any]:
        tiers = self.info.get("tiers")
        tier: dict[str, Any] = tiers.get(f"R{self.replicas}", {}) if tiers else self.info
        return tier

    def _limit(self, name: str) -> int:
        return int(self._tier.get("limits", {}).get(name, -1))

    def _capacity(self, kind: str) -> float:
        """How many bytes of "storage" or "memory" one more stream may reserve."""
        if (limit := self._limit(f"max_{kind}")) < 0:
            return float("inf")
        copies = 1 if self.info.get("tiers") else self.replicas  # a tier's limit is for one copy
        return max(limit - int(self._tier.get(f"reserved_{kind}", 0)), 0) // copies

    def fit(self, config: StreamConfig, budget: int | None) -> StreamConfig:
        """The settings for a new stream. `budget` is shared out among all as their `max_bytes`."""
        # A stream may not ask for more consumers than the account's limit, which holds anyway.
        most = -1 if self._limit("max_consumers") > 0 else MAX_CONSUMERS
        fitted = config | {"num_replicas": self.replicas, "max_consumers": most}
        size = config.get("max_bytes", -1)
        if budget:
            size = int(budget * _SHARES.get(config["name"], _OTHER_SHARE) // 100)
            fitted.setdefault("discard", "new")
        elif size > 0:
            size = int(min(size, max(self._capacity("storage") / 10, 1)))
        if config["storage"] == "memory":
            size = min(size, _STICKY_BYTES)
            if self._capacity("memory") < max(size, _MEMORY_BYTES_MIN):
                fitted["storage"] = "file"
        largest = self._limit(f"{'memory' if fitted['storage'] == 'memory' else 'storage'}_max_stream_bytes")
        return fitted | {"max_bytes": min(size, largest) if largest > 0 else size}

    def problems(self, changes: Sequence[tuple[StreamConfig | None, StreamConfig]]) -> Iterator[Problem]:
        """What forbids these changes: each is a stream's settings now, if it exists, and those to come."""
        if (level := self.info.get("api", {}).get("level", API_LEVEL)) < API_LEVEL:
            yield Problem(f"JetStream has API level {level}, not {API_LEVEL}: upgrade every server to 2.14")
        if self.info.get("tiers") and not self._tier:
            tiers = ", ".join(sorted(self.info["tiers"]))
            yield Problem(f"the NATS account has no tier R{self.replicas}: set replicas to match {tiers}")
            return
        if self._limit("max_bytes_required") > 0 and any(new["max_bytes"] <= 0 for _, new in changes):
            yield Problem(
                f"the NATS account requires max_bytes on every stream: set {BUDGET_SETTING} "
                "to what DagNats may store in all, such as 10GiB"
            )
        added = sum(old is None for old, _ in changes)
        needed = self._tier.get("streams", 0) + added
        if added and 0 < (most := self._limit("max_streams")) < needed:
            yield Problem(
                f"the NATS account has max_streams {most}, and DagNats needs {added} more "
                f"than the {needed - added} in use: raise it to {needed}"
            )
        reserved = sum(
            max(new["max_bytes"], 0) - max(old["max_bytes"] if old else 0, 0)
            for old, new in changes
            if new["storage"] == "file"
        )
        if max(reserved, bool(added)) > (free := self._capacity("storage")):
            yield Problem(
                f"the NATS account's max_file leaves {int(free) // _MIB} MiB for each replica, and DagNats "
                f"needs {reserved // _MIB + 1} MiB: raise it, or set a lower {BUDGET_SETTING}"
            )

    def consumer_problems(self, history: StreamConfig, shards: int) -> Iterator[Problem]:
        limits = {"the NATS account": self._limit("max_consumers")}
        limits[f"the stream {subjects.HISTORY}"] = history["max_consumers"]
        for owner, most in limits.items():
            if 0 < most < shards:
                yield Problem(
                    f"{owner} has max_consumers {most}, and each of the {shards} shards needs one: "
                    "raise it, or give a new store fewer shards"
                )


def budget_from_environment() -> int | None:
    text = os.environ.get(BUDGET_VARIABLE, "").strip()
    try:
        return parse_budget(text) if text else None
    except ValueError as error:
        raise InvalidInput(f"{BUDGET_VARIABLE}: {error}") from None


async def put_stream(connection: Connection, verb: str, config: StreamConfig) -> None:
    """CREATE or UPDATE a stream, with less of whatever the server refuses and DagNats can do without."""
    with naming_cures():
        while True:
            try:
                await api.request(connection, f"STREAM.{verb}.{config['name']}", config)
                return
            except api.ApiError as error:
                lesser = config | _concession(error, config, is_new=verb == "CREATE")
                if lesser == config:
                    raise
                config = lesser


def _concession(error: api.ApiError, config: StreamConfig, *, is_new: bool) -> StreamConfig:
    if error.code == api.TOO_MANY_CONSUMERS:
        return {"max_consumers": -1}
    if is_new and (error.code == _NO_MEMORY or (error.code == api.NO_PEERS and "insufficient" in str(error))):
        return {"storage": "file"}
    if found := re.search(r"duplicates window .* server limit of (\S+)", str(error)):
        if (window := parse_duration(found[1])) < DUPLICATE_WINDOW:
            remedy = (
                f"raise the server's limits.duplicate_window to {format_duration(DUPLICATE_WINDOW)} or more"
            )
            raise api.ApiError(error.code, f"{error}: {remedy}") from None
        return {"duplicate_window": min(window, config["duplicate_window"])}
    return {}
