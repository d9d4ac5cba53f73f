"""Why nothing answers the JetStream API, and the cure."""

import orjson

from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection

_SET_DOMAIN = "set DAGNATS_NATS_JETSTREAM_DOMAIN to the domain of its hub"


async def why_no_jetstream(connection: Connection) -> str:
    """Enabling JetStream on a leaf node would make a second, empty store, so that is never advised there."""
    server = f"the NATS server at {connection.options.public_url}"
    if domain := connection.options.jetstream_domain:
        return (
            f"{server} reaches no JetStream in the domain {domain}: "
            "check DAGNATS_NATS_JETSTREAM_DOMAIN, and the leaf node's link to its hub"
        )
    if await _has_leaf_link(connection):
        return f"{server} has no JetStream, but is linked as a leaf node: {_SET_DOMAIN}"
    return f"{server} has no JetStream: enable it there, or if that is a leaf node, {_SET_DOMAIN}"


async def _has_leaf_link(connection: Connection) -> bool:
    try:
        answer = await connection.optional_request("$SYS.REQ.ACCOUNT.PING.STATZ", timeout=1)
        return any(each["leafnodes"] for each in orjson.loads(answer.data)["data"]["account_statz"])
    except (Unavailable, ValueError, LookupError, TypeError):
        return False
