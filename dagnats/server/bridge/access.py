"""Who may call a route."""

import enum
import hashlib
import hmac
import re
from collections.abc import Callable

from aiohttp import web

from dagnats.server.bridge import BridgeConfig
from dagnats.server.bridge.failures import Refusal

Guard = Callable[[web.Request], None]

CONFIG = web.AppKey("config", BridgeConfig)

_LOOPBACK_HOST = re.compile(r"(localhost\.?|127(\.[0-9]{1,3}){3}|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)


class Access(enum.Enum):
    OPEN = "open"
    HOOK = "hook"  # needs no token, since its callers are other services: a trigger may ask for a signature
    API = "api_token"
    WORKER = "bridge_token"


def guard_for(access: Access, config: BridgeConfig) -> Guard:
    """A function that raises Refusal unless the request may pass."""
    if access is Access.OPEN or (access is Access.HOOK and config.api_token):
        return lambda _: None
    if access is Access.HOOK:
        return _refuse_other_sites
    if access is Access.API and config.api_token and config.read_token:
        return _admit_readers(config, _token_guard(config.api_token, "DAGNATS_API_TOKEN"))
    token = config.api_token if access is Access.API else config.bridge_token
    return _token_guard(token, f"DAGNATS_{access.value.upper()}") if token else _refuse_other_sites


def is_read_only(request: web.Request, config: BridgeConfig) -> bool:
    return config.read_token is not None and _bears(request, _digest(config.read_token))


def _admit_readers(config: BridgeConfig, guard_others: Guard) -> Guard:
    def guard(request: web.Request) -> None:
        if not is_read_only(request, config):
            guard_others(request)
        elif request.method not in ("GET", "HEAD"):
            raise Refusal(403, "this token may only read: changes need the server's DAGNATS_API_TOKEN")

    return guard


def _token_guard(token: str, variable: str) -> Guard:
    expected = _digest(token)

    def guard(request: web.Request) -> None:
        if not _bears(request, expected):
            raise Refusal(401, f"unauthorized: send `Authorization: Bearer` with the server's {variable}")

    return guard


def _bears(request: web.Request, expected: bytes) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    return hmac.compare_digest(_digest(offered), expected) and scheme.lower() == "bearer"


def _digest(token: str) -> bytes:
    """Digests are compared, so that the time taken does not even tell the token's length."""
    return hashlib.sha256(token.encode(errors="surrogateescape")).digest()


def _refuse_other_sites(request: web.Request) -> None:
    """A browser lets any page reach loopback, by a form or by a DNS name that points there."""
    host = request.headers.get("Host", "localhost")
    if not _LOOPBACK_HOST.fullmatch(host):
        raise Refusal(403, f"foreign Host {host[:80]!r}: without a token, use localhost or 127.0.0.1")
    origin = request.headers.get("Origin")
    if origin is not None and origin.lower() != f"{request.scheme}://{host.lower()}":
        raise Refusal(403, f"foreign Origin {origin[:80]!r}: without a token, other sites may not call")
