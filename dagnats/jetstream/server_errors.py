"""What a NATS server reports with `-ERR`, as a line that names the setting and the remedy."""

import ast
import re

from dagnats.errors import Unavailable
from dagnats.jetstream.options import NatsOptions

CLOSED = "the server closed the connection"
CLOSED_AGAIN_AND_AGAIN = (
    "NATS closes the connection again and again: if its log says Slow Consumer, "
    "raise its max_pending and write_deadline"
)

_QUOTED = r'("(?:[^"\\]|\\.)*")'
_PUBLISH = re.compile(rf"Permissions Violation for Publish to {_QUOTED}")
_SUBSCRIPTION = re.compile(rf"Permissions Violation for Subscription to {_QUOTED}(?: using queue {_QUOTED})?")
_RENEW = "give it new credentials"
_REMEDIES = {
    "maximum subscriptions": "raise max_subscriptions of the server, the account or the user",
    "maximum account active connections": "raise max_connections of the account",
    "maximum connections": "raise max_connections of the server",
    "maximum payload": "raise max_payload of the server, the account or the user",
    "maximum control line": "raise max_control_line of the server",
    "too many tokens": "raise max_subscription_tokens of the server",
    "slow consumer": "raise max_pending and write_deadline of the server",
    "authentication expired": _RENEW,
    "authentication revoked": _RENEW,
    "authentication timeout": "raise the timeout in the server's authorization block",
    "authorization violation": "check the user and password, token, NKey or credentials file",
    "tls required": "use a tls:// URL",
    "throttling": "raise connection_rate_limit in the server's tls block",
}
_NEEDS_A_PERSON = ("authorization", "expired", "revoked", "control line", "tls required", "subscriptions")


class Reported(Unavailable):
    """The server said why it turned a connection away."""


class Refused(Reported):
    """A permission, a limit or the credentials forbid this until someone changes them."""


def explain(text: str, inbox_prefix: str = "") -> str:
    if (subject := denied_publish(text)) is not None:
        return f"NATS does not let this user publish to {subject}: allow it in the user's publish permissions"
    if (denied := denied_subscription(text)) is not None and "too many tokens" not in text:
        subject = denied[0].decode()
        if subject.startswith(f"{inbox_prefix}."):
            return (
                f"NATS does not let this user subscribe to {inbox_prefix}.>: allow it in the user's "
                "subscribe permissions, or set DAGNATS_NATS_INBOX_PREFIX to a prefix that is allowed"
            )
        remedy = "allow it in the user's subscribe permissions"
        return f"NATS does not let this user subscribe to {subject}: {remedy}"
    remedy = next((remedy for words, remedy in _REMEDIES.items() if words in text.lower()), "")
    return f"NATS reports {text!r}" + (f": {remedy}" if remedy else "")


def denied_publish(text: str) -> str | None:
    found = _PUBLISH.match(text)
    return _unquote(found[1]) if found else None


def denied_subscription(text: str) -> list[bytes] | None:
    """The subject, and the queue if there is one."""
    found = _SUBSCRIPTION.match(text)
    return [_unquote(word).encode(errors="replace") for word in found.groups() if word] if found else None


def is_about_a_subscription(text: str) -> bool:
    return text.lower().startswith(("maximum subscriptions", "invalid subject"))


def is_about_a_message(text: str) -> bool:
    """The server drops that message, and keeps the connection."""
    return text.startswith(("Permissions Violation", "Invalid Publish Subject"))


def failed_login(error: Exception, options: NatsOptions) -> Unavailable:
    text = " ".join(str(error).removeprefix("nats: ").split())
    if text.startswith("'"):  # as the server sent it
        needs_a_person = any(words in text.lower() for words in _NEEDS_A_PERSON)
        return (Refused if needs_a_person else Reported)(explain(text.strip("'")))
    if isinstance(error, TimeoutError):
        hint = " (a server with handshake_first needs DAGNATS_NATS_TLS_FIRST=on)"
        return Unavailable("timed out" + ("" if options.tls_first else hint))
    if options.tls_first and "WRONG_VERSION_NUMBER" in text:
        return Refused("the server does not start with TLS: set DAGNATS_NATS_TLS_FIRST=off")
    return (Refused if isinstance(error, ValueError) else Unavailable)(text or type(error).__name__)


def _unquote(quoted: str) -> str:
    """Go's escapes are Python's."""
    try:
        return str(ast.literal_eval(quoted))
    except (SyntaxError, ValueError):
        return quoted[1:-1]
