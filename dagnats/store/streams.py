"""Creating a stream, or bringing one up to date. Its limits are the operator's."""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.api import BUDGET_SETTING
from dagnats.jetstream.connection import Connection
from dagnats.store import stream_checks
from dagnats.store.account import MAX_CONSUMERS, Account, put_stream
from dagnats.store.stream_checks import Problem, StreamConfig


class Change(NamedTuple):
    wanted: StreamConfig  # for a new stream
    info: dict[str, Any] | None  # of the stream, if it exists
    needed: StreamConfig  # what one that exists must have too
    resize: bool  # the store budget is new

    @property
    def result(self) -> StreamConfig:
        if self.info is None:
            return self.wanted
        found: StreamConfig = self.info["config"]
        if found.get("sealed"):
            return found
        result = found | self.needed
        if "metadata" in self.needed:
            result["metadata"] = found.get("metadata", {}) | self.needed["metadata"]
        if found["max_consumers"] in (-1, MAX_CONSUMERS):
            result["max_consumers"] = self.wanted["max_consumers"]
        # NATS drops the oldest messages to meet a lower limit, so none that holds work is lowered.
        if self.resize and (found["max_bytes"] < self.wanted["max_bytes"] or self._may_drop):
            result["max_bytes"] = self.wanted["max_bytes"]
            if found["max_bytes"] < 0:  # until now its policy had no limit to act on
                result["discard"] = self.wanted["discard"]
        return result

    @property
    def _may_drop(self) -> bool:
        return self.wanted.get("discard") == "old"

    @property
    def is_due(self) -> bool:
        return self.info is None or self.result != self.info["config"]

    def problems(self) -> Iterator[Problem]:
        if self.info and self.info["config"]["max_bytes"] < 0 and not self._may_drop:
            used, share = self.info["state"]["bytes"], self.result["max_bytes"]
            if 0 < share < 2 * used:  # with room for what arrives meanwhile
                yield Problem(
                    f"the stream {self.wanted['name']} holds {used} bytes, over half of its share of "
                    f"{share}: raise {BUDGET_SETTING}"
                )


async def find(connection: Connection, name: str) -> dict[str, Any] | None:
    return await api.find(connection, f"STREAM.INFO.{name}")


async def problems(connection: Connection, account: Account, changes: Sequence[Change]) -> list[Problem]:
    missing = [change.wanted for change in changes if not change.info]
    captures = await asyncio.gather(*(_captures(connection, config) for config in missing))
    found = [problem for each in captures for problem in each]
    for change in changes:
        if change.info:
            config = change.info["config"]
            found += stream_checks.harmful_settings(change.wanted, config, connection.max_payload)
            found += change.problems()
    due = [(each.info["config"] if each.info else None, each.result) for each in changes if each.is_due]
    return [*found, *account.problems(due)]


async def _captures(connection: Connection, config: StreamConfig) -> list[Problem]:
    with contextlib.suppress(Unavailable):  # NATS refuses the overlap anyway, but without the name
        for subject in config["subjects"]:
            names = (await api.request(connection, "STREAM.NAMES", {"subject": subject}))["streams"]
            if others := [name for name in names or () if name != config["name"]]:
                return [stream_checks.captured(subject, others[0])]
    return []


async def apply(connection: Connection, change: Change) -> None:
    if not change.is_due:
        return
    name = change.wanted["name"]
    if change.info is None:
        try:
            await put_stream(connection, "CREATE", change.wanted)
        except api.ApiError:
            if not await find(connection, name):  # else we lost a race
                raise
        return
    # An update replaces all settings, so it starts from the latest: another node may have changed some.
    change = change._replace(info=await find(connection, name))
    if change.is_due:
        await put_stream(connection, "UPDATE" if change.info else "CREATE", change.result)
