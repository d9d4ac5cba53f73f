"""The settings of `dagnats serve`. Each field of Settings is a flag, a variable and a key of the file."""
# ruff: noqa: RUF009  # _setting returns a field, not a shared default

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from dagnats.errors import InvalidDefinition, InvalidInput
from dagnats.jetstream.options import NatsOptions, connect_arguments, read_credential, without_credentials
from dagnats.server.builtin import config as builtin
from dagnats.server.supervisor import setting_values
from dagnats.server.supervisor.setting_values import Address

FILE_NAME = "dagnats.yaml"
_MAX_FILE_BYTES = 1 << 20
_EMBEDDED_ONLY = ("nats_server_bin", "monitor_port", "fsync", "max_store_bytes", "max_memory_bytes")


class Spec(NamedTuple):
    parse: Callable[[str], object]
    help: str
    default: str | Callable[[], object] | None
    secret: bool  # never shown, and without a flag, since anyone can read a command line


def _setting(
    parse: Callable[[str], object],
    help: str,
    default: str | Callable[[], object] | None = None,
    *,
    secret: bool = False,
) -> Any:
    return field(metadata={"spec": Spec(parse, help, default, secret)})


def _user_folder(variable: str, fallback: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(fallback)) / "dagnats"  # noqa: PTH111  # never raises


def _default_orchestrators() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores // 2, 8))  # NATS needs about as much CPU as the orchestrators do


@dataclass(frozen=True, repr=False)
class Settings:
    data_dir: Path = _setting(
        setting_values.path,
        "Folder for this node's data.",
        lambda: _user_folder("XDG_DATA_HOME", "~/.local/share"),
    )
    node_name: str = _setting(
        setting_values.host, "This node's name in listings.", lambda: os.uname().nodename
    )
    roles: tuple[str, ...] = _setting(
        setting_values.roles, "Kinds of process to run.", ",".join(setting_values.ROLES)
    )
    orchestrators: int = _setting(
        setting_values.whole_number(1, 256),
        "Orchestrator processes; one for two cores.",
        _default_orchestrators,
    )
    bridges: int = _setting(setting_values.whole_number(1, 64), "Processes that share the HTTP port.", "1")
    shards: int | None = _setting(
        setting_values.whole_number(1, 256), "Shards of a new store; 16 unless set."
    )
    replicas: int | None = _setting(
        setting_values.whole_number(1, 5), "Copies of all data in a NATS cluster."
    )
    store_budget: int | None = _setting(
        setting_values.budget, "Share this size out as each stream's max_bytes."
    )
    max_value_bytes: int | None = _setting(setting_values.size, "Largest input or output; 256MiB unless set.")
    runs_max_age: str = _setting(
        setting_values.age, "Remove runs this long after they finish, such as 30d.", "off"
    )
    events_max_age: str | None = _setting(
        setting_values.age,
        "Remove events at this age; unless set 7d, or off on a store of the first release.",
    )
    stream_replay: str | None = _setting(
        setting_values.one_of("on", "off"), "Store streamed output for late readers; on unless set."
    )
    archive_beyond: str | None = _setting(
        setting_values.count_or_off, "Archive all but this many finished runs, or off; 20000 on a new store."
    )
    log_level: str = _setting(
        setting_values.one_of("debug", "info", "warning", "error"), "Least level.", "info"
    )
    log_format: str = _setting(setting_values.one_of("text", "json"), "text or json.", "text")
    upgrade_delay: str = _setting(
        setting_values.delay, "Upgrade the store this long after old nodes go.", "10s"
    )

    tracing: str = _setting(
        setting_values.share, "Make spans: off, on, or for a share of runs such as 0.05.", "off"
    )
    metrics_interval: str = _setting(
        setting_values.age, "How often metrics go to the TELEMETRY stream.", "1m"
    )
    otlp_endpoint: str | None = _setting(
        setting_values.http_url, "Send telemetry to this OTLP/HTTP collector."
    )
    otlp_headers: dict[str, str] | None = _setting(
        setting_values.headers, "Its headers: name=value,...", secret=True
    )

    http_addr: Address = _setting(
        setting_values.address, "Host and port of the HTTP listener.", "127.0.0.1:8080"
    )
    tls_cert: Path | None = _setting(setting_values.path, "Certificate chain (PEM) for the HTTP listener.")
    tls_key: Path | None = _setting(setting_values.path, "Private key of that certificate.")
    api_token: str | None = _setting(setting_values.token, "Bearer token of the REST API.", secret=True)
    read_token: str | None = _setting(setting_values.token, "Bearer token that may only read.", secret=True)
    bridge_token: str | None = _setting(setting_values.token, "Bearer token of HTTP workers.", secret=True)

    nats_url: str | None = _setting(str, "Use this NATS server or cluster, not the embedded one.")
    nats_user: str | None = _setting(str, "NATS user name.")
    nats_password: str | None = _setting(str, "That user's password.", secret=True)
    nats_token: str | None = _setting(setting_values.token, "NATS token.", secret=True)
    nats_nkey: Path | None = _setting(setting_values.path, "File with an NKey seed for NATS.")
    nats_creds: Path | None = _setting(setting_values.path, "NATS credentials file.")
    nats_tls_ca: Path | None = _setting(
        setting_values.path, "Authority (PEM) that signed NATS's certificate."
    )
    nats_tls_cert: Path | None = _setting(setting_values.path, "Client certificate (PEM) for NATS.")
    nats_tls_key: Path | None = _setting(setting_values.path, "Private key of that certificate.")
    nats_tls_first: str = _setting(
        setting_values.one_of("on", "off"), "Start with TLS, for handshake_first.", "off"
    )
    nats_inbox_prefix: str | None = _setting(str, "Where NATS sends replies; _INBOX unless set.")
    nats_jetstream_domain: str | None = _setting(str, "JetStream domain, for a NATS that is a leaf node.")

    nats_host: str = _setting(setting_values.host, "Where the embedded NATS server listens.", "127.0.0.1")
    nats_port: int = _setting(setting_values.port, "Port of the embedded NATS server.", "4222")
    nats_server_bin: Path | None = _setting(setting_values.path, "Another nats-server binary to embed.")
    monitor_port: int | None = _setting(setting_values.port, "Loopback port for its monitoring pages.")
    fsync: str = _setting(setting_values.fsync, "How often it syncs to disk: always, or a duration.", "1s")
    max_store_bytes: int | None = _setting(
        setting_values.size, "Most that it stores; 90% of the disk unless set."
    )
    max_memory_bytes: int = _setting(setting_values.size, "Most that it keeps in memory streams.", "1GiB")

    builtin_tasks: tuple[builtin.BuiltinTask, ...] = ()  # from the file alone

    @property
    def embedded_address(self) -> Address:
        """Where this node's processes reach the embedded NATS server."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.nats_host, self.nats_host)
        return Address(host, self.nats_port)

    @property
    def keeps_chunks(self) -> bool | None:
        """None leaves it to the store."""
        return self.stream_replay == "on" if self.stream_replay else None

    @property
    def nats(self) -> NatsOptions:
        given = {each.name: getattr(self, f"nats_{each.name}") for each in fields(NatsOptions)}
        given["tls_first"] = self.nats_tls_first == "on"
        given["url"] = self.nats_url or f"nats://{self.embedded_address}"
        return NatsOptions(**given)


SPECS: dict[str, Spec] = {each.name: each.metadata["spec"] for each in fields(Settings) if each.metadata}


def flag_name(key: str) -> str:
    return "--" + key.replace("_", "-")


def variable_name(key: str) -> str:
    return "DAGNATS_" + key.upper()


class Loaded(NamedTuple):
    settings: Settings
    sources: dict[str, str]  # for each key: "flag", "variable", "credential", "file" or "default"
    file: Path | None

    def unused(self) -> list[str]:
        """The keys that are set for the embedded NATS server, if there is none."""
        return [key for key in _EMBEDDED_ONLY if self.settings.nats_url and self.sources[key] != "default"]

    def shown(self, key: str) -> str | int | None:
        """A value as it may be printed."""
        value = getattr(self.settings, key)
        if value is None or isinstance(value, int):
            return value
        if SPECS[key].secret:
            return "(hidden)"
        if key == "nats_url":
            return without_credentials(value)
        return ",".join(value) if key == "roles" else str(value)


def load(flags: Mapping[str, str | None], config: Path | None = None) -> Loaded:
    """The first of a flag, a variable, a systemd credential and the file counts. Empty is absent."""
    file = config or _find_file()
    in_file, workers = _read_file(file) if file else ({}, {})
    chosen: dict[str, Any] = {"builtin_tasks": builtin.read_tasks(workers, str(file))}
    sources, faults = {}, []
    for key, spec in SPECS.items():
        offers = [
            ("flag", flag_name(key), flags.get(key)),
            ("variable", variable_name(key), os.environ.get(variable_name(key))),
            (
                "credential",
                f"the credential {key}",
                read_credential(key, as_path=spec.parse is setting_values.path),
            ),
            ("file", f"{key} in {file}", in_file.get(key)),
            ("variable", *_standard_variable(key)),
            ("default", key, str(spec.default()) if callable(spec.default) else spec.default),
        ]
        given = ((source, place, text.strip()) for source, place, text in offers if text and text.strip())
        sources[key], place, text = next(given, ("default", key, ""))
        try:
            chosen[key] = spec.parse(text) if text else None
        except ValueError as error:
            faults.append(f"{place}: {error}")
    if faults:
        raise InvalidInput("; ".join(faults))
    if sources["nats_port"] == "flag" and sources["nats_url"] != "flag":  # it asks for the embedded server
        chosen["nats_url"], sources["nats_url"] = None, "default"
    return Loaded(Settings(**chosen), sources, file)


def _standard_variable(key: str) -> tuple[str, str | None]:
    """OpenTelemetry's own name for a setting, and its value. It is often set for all programs."""
    name = f"OTEL_EXPORTER_{key.upper()}"
    value = os.environ.get(name) if key.startswith("otlp_") else None
    return name, value if value and _has_otlp_extra() else None


def _has_otlp_extra() -> bool:
    return bool(find_spec("opentelemetry") and find_spec("opentelemetry.proto"))


def check(settings: Settings) -> None:
    """Refuse settings that do not go together, or that would open the node to strangers."""
    if settings.otlp_endpoint and not _has_otlp_extra():
        raise InvalidInput("otlp_endpoint needs an extra: pip install 'dagnats[otlp]'")
    if "bridge" in settings.roles and not settings.http_addr.is_loopback:
        missing = [variable_name(key) for key in ("api_token", "bridge_token") if not getattr(settings, key)]
        if missing:
            raise InvalidInput(
                f"http_addr {settings.http_addr} is not a loopback address: set {' and '.join(missing)}"
            )
    if settings.read_token and settings.api_token in (None, settings.read_token):
        raise InvalidInput("read_token limits nobody unless DAGNATS_API_TOKEN is set to another token")
    if settings.tls_key and not settings.tls_cert:
        raise InvalidInput("tls_key is set without tls_cert")
    connect_arguments(settings.nats)  # so that a bad URL or file is found before anything starts
    if settings.nats_url:
        return
    if not Address(settings.nats_host, 0).is_loopback and not settings.nats_token:
        raise InvalidInput(
            f"nats_host {settings.nats_host} is not a loopback address: set DAGNATS_NATS_TOKEN"
        )
    if settings.nats_token and settings.nats_user:
        raise InvalidInput("the embedded NATS server takes either nats_token or nats_user, not both")
    if (settings.replicas or 1) > 1:
        raise InvalidInput(f"{settings.replicas} replicas need a NATS cluster: set nats_url")
    for key in ("nats_nkey", "nats_creds", "nats_tls_ca", "nats_tls_cert", "nats_tls_key"):
        if getattr(settings, key):
            raise InvalidInput(f"{key} is for a NATS server of your own: set nats_url too")


def _find_file() -> Path | None:
    folders = (Path(), _user_folder("XDG_CONFIG_HOME", "~/.config"), Path("/etc/dagnats"))
    # Unlike Path's, this test takes a folder that it may not enter for empty.
    return next((file for folder in folders if os.path.isfile(file := folder / FILE_NAME)), None)  # noqa: PTH113


def _read_file(file: Path) -> tuple[dict[str, str], dict[str, object]]:
    """The settings, and the entries of built-in workers."""
    from dagnats.definition.files import read_document

    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"cannot read {file}: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise InvalidInput(f"{file} is too large for a settings file: the limit is 1 MiB")
    try:
        document = read_document(data, str(file))
    except InvalidDefinition as error:
        if error.faults[0].endswith("the file is empty"):  # or holds only comments
            return {}, {}
        raise InvalidInput(f"{file}, {error.faults[0]}") from None
    if not isinstance(document, dict):
        raise InvalidInput(f"{file} must hold lines of the form `key: value`")
    workers = {key: document.pop(key) for key in list(document) if builtin.is_key(key)}
    found = {}
    for written, value in document.items():
        key = _known_key(str(written), file)
        if key in found:
            raise InvalidInput(f"{file} sets {key} twice")
        found[key] = _as_text(value, f"{key} in {file}")
    return found, workers


def _known_key(written: str, file: Path) -> str:
    import difflib

    key = written.strip().lower().replace("-", "_")
    if key in SPECS:
        return key
    nearest = difflib.get_close_matches(key, SPECS, n=1)
    hint = f"did you mean {nearest[0]}?" if nearest else "`dagnats serve --help` lists them"
    raise InvalidInput(f"unknown setting {written[:40]!r} in {file}: {hint}")


def _as_text(value: object, place: str) -> str:
    if isinstance(value, dict):
        raise InvalidInput(f"{place}: expected a plain value, not a mapping")
    if isinstance(value, list):
        return ",".join(_as_text(item, place) for item in value)
    return "" if value is None else str(value)
