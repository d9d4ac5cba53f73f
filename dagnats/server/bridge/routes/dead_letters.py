"""Dead letters."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from dagnats.errors import NotFound
from dagnats.protocol.records import DeadLetter
from dagnats.server.bridge.access import Access
from dagnats.server.bridge.call import Call
from dagnats.server.bridge.routing import RouteGroup

routes = RouteGroup("dead letters", Access.API)


class Replayed(Struct):
    status: Literal["replayed"]
    sequence: int
    run_id: str


class OpenedLetter(DeadLetter, frozen=True, kw_only=True):
    """`body` is the task, or the message that could not be read."""

    body: bytes


class _Listing(Struct):
    run_id: str = ""
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 500
    before: Annotated[int, Meta(ge=1, description="The last sequence of the previous page.")] | None = None


@routes.add("GET", "/dead-letters", max_calls=64)
async def list_dead_letters(call: Call, query: _Listing) -> list[DeadLetter]:
    """Dead letters, newest first."""
    return await call.services.dead_letters.page(run_id=query.run_id, limit=query.limit, before=query.before)


@routes.add("GET", "/dead-letters/{sequence}", max_calls=64, errors={404: "No such dead letter."})
async def get_dead_letter(call: Call, sequence: str) -> OpenedLetter:
    """A dead letter with its message."""
    log, number = call.services.dead_letters, _number(sequence)
    return OpenedLetter(**structs.asdict(await log.get(number)), body=await log.body(number))


@routes.add(
    "POST",
    "/dead-letters/{sequence}/replay",
    errors={404: "No such dead letter.", 409: "It cannot be replayed, or its run is no longer failed."},
)
async def replay_dead_letter(call: Call, sequence: str) -> Replayed:
    """Resume the run of a dead letter. The letter stays."""
    letter = await call.services.redrive.replay(_number(sequence))
    return Replayed("replayed", letter.sequence, letter.run_id)


def _number(sequence: str) -> int:
    if not re.fullmatch(r"[0-9]{1,19}", sequence):
        raise NotFound(f"dead letter {sequence[:40]!r} not found")
    return int(sequence)
