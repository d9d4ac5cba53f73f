"""Whether the store keeps what handlers stream: the setting `stream_replay`, in a stream's subjects."""

import contextlib
from typing import Any

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection
from dagnats.protocol import subjects
from dagnats.store import streams


async def planned(connection: Connection, change: streams.Change, keep: bool | None) -> streams.Change:
    """None keeps what the store has. A new one keeps chunks, unless another stream has their subjects."""
    if keep is None:
        keep = _captures(change.info) if change.info else not await _are_taken(connection)
    captured = {"subjects": change.wanted["subjects"] + ([subjects.ALL_CHUNKS] if keep else [])}
    needed = change.needed | captured
    if change.info and keep and not _captures(change.info):
        needed["metadata"] = needed["metadata"] | {subjects.CHUNKS_SINCE_KEY: change.info["ts"]}
    wanted = change.wanted if change.info else change.wanted | captured
    return change._replace(wanted=wanted, needed=needed)


async def purge_if_off(connection: Connection, change: streams.Change | None) -> None:
    """Once `change` is applied."""
    is_off = change and subjects.ALL_CHUNKS not in change.needed["subjects"]
    if is_off and change and change.info and (_captures(change.info) or change.info["state"]["messages"]):
        await api.request(connection, f"STREAM.PURGE.{subjects.CHUNKS}")


def _captures(info: dict[str, Any]) -> bool:
    return subjects.ALL_CHUNKS in info["config"]["subjects"]


async def _are_taken(connection: Connection) -> bool:
    with contextlib.suppress(Unavailable):
        found = await api.request(connection, "STREAM.NAMES", {"subject": subjects.ALL_CHUNKS})
        return any(name != subjects.CHUNKS for name in found["streams"] or ())
    return False
