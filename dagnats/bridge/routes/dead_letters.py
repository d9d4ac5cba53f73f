"""Dead letters."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from dagnats.bridge.access import Access
from dagnats.bridge.call import Call
from dagnats.bridge.routing import RouteGroup
from dagnats.errors import NotFound
from dagnats.store.dead_letter_log import DeadLetter

routes = RouteGroup("dead letters", Access.API)


class Replayed(Struct):
    status: Literal["replayed"]
    sequence: int
    run_id: str


class _Listing(Struct):
    run_id: str = ""
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 500
    before: Annotated[int, Meta(ge=1, description="The last sequence of the previous page.")] | None = None


@routes.add("GET", "/dead-letters", max_calls=64)
async def list_dead_letters(call: Call, query: _Listing) -> list[DeadLetter]:
    """Dead letters, newest first."""
    return await call.services.dead_letters.page(run_id=query.run_id, limit=query.limit, before=query.before)


@routes.add(
    "POST",
    "/dead-letters/{sequence}/replay",
    errors={404: "No such dead letter.", 409: "It cannot be replayed, or its run is no longer failed."},
)
async def replay_dead_letter(call: Call, sequence: str) -> Replayed:
    """Resume the run of a dead letter. The letter stays."""
    if not re.fullmatch(r"[0-9]{1,19}", sequence):
        raise NotFound(f"dead letter {sequence[:40]!r} not found")
    letter = await call.services.redrive.replay(int(sequence))
    return Replayed("replayed", letter.sequence, letter.run_id)
