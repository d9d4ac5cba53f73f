"""Where NATS is and how to log in to it."""

import base64
import codecs
import contextlib
import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import urlsplit

from dagnats.errors import InvalidInput

if TYPE_CHECKING:
    import ssl

DEFAULT_URL = "nats://127.0.0.1:4222"

_SCHEMES = ("nats", "tls", "ws", "wss")
_FILES = ("nkey", "creds", "tls_ca", "tls_cert", "tls_key")
_TOKEN = r"[^\s.*>\x00-\x1f\x7f\ud800-\udfff]+"
_SEED = re.compile(rb"^\s*(SU[A-Z2-7]{56})\s*$", re.MULTILINE)
_JWT = re.compile(rb"^\s*(ey[\w=-]+\.[\w=-]+\.[\w=-]+)\s*$", re.MULTILINE)


def without_credentials(url: str) -> str:
    # A password may hold any character, so all up to the last "@" of each server goes.
    servers = re.split(r",(?=\s*[a-z]+://)", url)
    return ",".join(re.sub(r"^(\s*[a-z]+://)?.*@", r"\1", server, flags=re.DOTALL) for server in servers)


def read_credential(setting: str, *, as_path: bool) -> str | None:
    """The systemd credential `dagnats_{setting}`: its text, or its path for a setting that names a file."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder:
        return None
    file = Path(folder, f"dagnats_{setting}")
    try:
        if not file.is_file():
            return None
        return str(file) if as_path else file.read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InvalidInput(f"cannot read the credential {file}: {cause}") from None


@dataclass(frozen=True, repr=False)
class NatsOptions:
    """How to reach NATS. `url` may list several servers, separated by commas.

    Each field has a variable, `DAGNATS_NATS_` and its name in capitals, which `from_environment` reads.
    In a systemd service it also reads the credentials named `dagnats_nats_` and the field's name.
    """

    url: str = DEFAULT_URL
    user: str | None = field(default=None, kw_only=True)
    password: str | None = field(default=None, kw_only=True)
    token: str | None = field(default=None, kw_only=True)
    nkey: str | Path | None = field(default=None, kw_only=True)  # a file that holds a user's seed
    creds: str | Path | None = field(default=None, kw_only=True)  # a .creds file: a JWT and its seed
    tls_ca: str | Path | None = field(default=None, kw_only=True)
    tls_cert: str | Path | None = field(default=None, kw_only=True)
    tls_key: str | Path | None = field(default=None, kw_only=True)
    tls_first: bool = field(default=False, kw_only=True)  # for a server with `handshake_first`
    inbox_prefix: str | None = field(default=None, kw_only=True)  # where replies go; _INBOX unless set
    jetstream_domain: str | None = field(default=None, kw_only=True)  # that of a leaf node's hub

    @classmethod
    def from_environment(cls, url: str | None = None) -> Self:
        found: dict[str, Any] = {
            each.name: os.environ.get(f"DAGNATS_NATS_{each.name.upper()}", "").strip()
            or read_credential(f"nats_{each.name}", as_path=each.name in _FILES)
            for each in fields(cls)
        }
        found["url"] = url or found["url"] or os.environ.get("NATS_URL")
        if found["tls_first"] not in (None, "", "on", "off"):
            raise InvalidInput(f"DAGNATS_NATS_TLS_FIRST must be on or off, not {found['tls_first']!r}")
        found["tls_first"] = found["tls_first"] == "on"
        return cls(**{name: value for name, value in found.items() if value})

    @property
    def public_url(self) -> str:
        """The URL without credentials."""
        return without_credentials(self.url)

    def __repr__(self) -> str:
        return f"NatsOptions({self.public_url!r})"


def connect_arguments(options: NatsOptions) -> dict[str, Any]:
    """For nats-py's `connect`. Raises InvalidInput for a bad URL or a file that cannot be used."""
    if bool(options.user) != bool(options.password):
        raise InvalidInput("a NATS user and a NATS password go together, but only one is set")
    if options.inbox_prefix and not re.fullmatch(rf"{_TOKEN}(\.{_TOKEN})*", options.inbox_prefix):
        raise InvalidInput(
            f"the NATS inbox prefix {options.inbox_prefix!r} is not a subject without wildcards, "
            "such as _INBOX_dagnats"
        )
    if options.jetstream_domain and not re.fullmatch(_TOKEN, options.jetstream_domain):
        raise InvalidInput(f"the JetStream domain {options.jetstream_domain!r} is not one word, such as hub")
    servers = server_urls(options)
    arguments: dict[str, Any] = {
        "tls_handshake_first": options.tls_first,
        "user": options.user,
        "password": options.password,
        "token": options.token,
    }
    if options.nkey:
        arguments["nkeys_seed_str"] = _read_part(options.nkey, "NKey", _SEED).decode()
    if options.creds:
        arguments |= _credential_callbacks(options.creds)
    has_tls_url = any(url.lower().startswith(("tls://", "wss://")) for url in servers)
    if options.tls_ca or options.tls_cert or options.tls_key or options.tls_first or has_tls_url:
        arguments["tls"] = _tls_context(options)
    return arguments


def server_urls(options: NatsOptions) -> list[str]:
    urls = [_server_url(url.strip(), options) for url in options.url.split(",")]
    if len({url.lower().startswith("ws") for url in urls}) > 1:
        raise InvalidInput(f"{options.public_url!r} mixes WebSocket URLs with others: give one kind")
    return urls


def _server_url(text: str, options: NatsOptions) -> str:
    url = text if "://" in text else f"nats://{text}"
    try:
        parts = urlsplit(url)
        if parts.scheme in _SCHEMES and parts.hostname:
            needs_port = parts.port is None and not parts.scheme.startswith("ws")
            return f"{parts.scheme}://{parts.netloc}:4222" if needs_port else url
    except ValueError:
        pass
    raise InvalidInput(f"{options.public_url!r} is not a NATS URL such as {DEFAULT_URL}")


def _credential_callbacks(path: str | Path) -> dict[str, Any]:
    """nats-py's own reader takes only Unix line ends, and gives up for good if the file is ever missing."""
    import nkeys  # type: ignore[import-untyped]

    def read() -> tuple[bytes, bytes]:
        return _read_part(path, "credentials", _SEED), _read_part(path, "credentials", _JWT)

    seed, jwt = read()

    def sign(nonce: str) -> bytes:
        nonlocal seed, jwt
        with contextlib.suppress(InvalidInput):  # at each connect, since the file may have been renewed
            seed, jwt = read()
        return base64.b64encode(nkeys.from_seed(seed).sign(nonce.encode()))

    return {"signature_cb": sign, "user_jwt_cb": lambda: jwt}


def _read_part(path: str | Path, kind: str, part: re.Pattern[bytes]) -> bytes:
    try:
        found = part.search(Path(path).read_bytes().removeprefix(codecs.BOM_UTF8))
    except OSError as error:
        raise InvalidInput(f"cannot read the NATS {kind} file {path}: {error.strerror}") from None
    if not found:
        missing = "user seed, which starts with SU" if part is _SEED else "JWT"
        raise InvalidInput(f"the NATS {kind} file {path} holds no {missing}")
    return found[1]


def _tls_context(options: NatsOptions) -> "ssl.SSLContext":
    import ssl

    if options.tls_key and not options.tls_cert:
        raise InvalidInput("a TLS key for NATS is set without its certificate")
    try:
        context = ssl.create_default_context(cafile=options.tls_ca)
        if options.tls_cert:
            context.load_cert_chain(options.tls_cert, options.tls_key, password="")
    except OSError as error:
        files = ", ".join(str(path) for path in (options.tls_ca, options.tls_cert, options.tls_key) if path)
        raise InvalidInput(f"cannot load the TLS files for NATS ({files}): {error.strerror}") from None
    return context
