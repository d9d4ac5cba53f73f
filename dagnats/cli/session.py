"""What the commands that talk to NATS share: the connection, and their common arguments."""

import asyncio
import codecs
import functools
import io
import os
from collections.abc import Awaitable, Callable, Iterable
from typing import IO, Any, NoReturn

import click

from dagnats.client.bulk import MAX_RUNS
from dagnats.client.services import Services
from dagnats.definition import labels
from dagnats.definition.files import MAX_FILE_BYTES
from dagnats.errors import InvalidInput, NotFound, TooLarge
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol.codec import require_json
from dagnats.protocol.trace_context import called_with
from dagnats.store.store import Store

Action = Callable[..., Awaitable[None]]

_MAX_LINES_BYTES = 512 << 20

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
nats_option = click.option("--nats-url", metavar="URL", help="Where NATS is.  [env: DAGNATS_NATS_URL]")


def connected(action: Action) -> Callable[..., None]:
    """Make a command of `async def action(services, ...)`."""

    async def connect_and_act(options: NatsOptions, arguments: dict[str, Any]) -> None:
        services = Services(await Store.open(options, "dagnats-cli", connect_timeout=0.5))
        try:
            with called_with(os.environ.get("TRACEPARENT", ""), os.environ.get("TRACESTATE", "")):
                await action(services, **arguments)
        finally:
            await services.close()

    @nats_option
    @functools.wraps(action)
    def command(nats_url: str | None, **arguments: Any) -> None:
        asyncio.run(connect_and_act(NatsOptions.from_environment(nats_url), arguments))

    return command


def on_run(
    *required: str, optional: str = "", scheduled: Action | None = None
) -> Callable[[Action], Callable[..., None]]:
    """As `connected`, for `action(services, run_id, ...)` with the arguments RUN, `required` and `optional`.

    They are read by hand, since `--last` takes the place of the first. For the id of a run that waits for
    its time, `scheduled(services, scheduled_run, ...)` is called instead.
    """
    names = [*required, optional] if optional else list(required)
    usage = " ".join(["RUN", *map(str.upper, required), *([f"[{optional.upper()}]"] if optional else [])])

    def decorate(action: Action) -> Callable[..., None]:
        @click.argument("words", nargs=-1, metavar=usage)
        @click.option(
            "--last", is_flag=True, help="The newest run, in place of RUN (an id, or 8+ of its digits)."
        )
        @functools.wraps(action)
        async def resolve(services: Services, words: tuple[str, ...], last: bool, **arguments: Any) -> None:
            rest = words if last else words[1:]
            if not (last or words) or not len(required) <= len(rest) <= len(names):
                raise click.UsageError(f"expected {usage}, where --last may take the place of RUN")
            try:
                run_id = await (services.reader.newest() if last else services.reader.resolve(words[0]))
            except NotFound:
                if last or not scheduled or not (waiting := await services.scheduler.find(words[0])):
                    raise
                await scheduled(services, waiting, **arguments)
                return
            await action(services, run_id, **dict(zip(names, rest, strict=False)), **arguments)

        return connected(resolve)

    return decorate


def read_payload(argument: str, *, is_json: bool = True, limit: int = 0) -> bytes:
    """The argument itself, standard input for `-`, or a file for `@FILE`."""
    if argument != "-" and not argument.startswith("@"):
        return os.fsencode(argument).strip()
    path = argument.removeprefix("@")
    name = "standard input" if path == "-" else path
    with click.open_file(path, "rb") as file:
        data = _read_text(file, name, max(limit, MAX_FILE_BYTES))
    try:
        return (require_json(data) if is_json else data).strip()  # last, to keep the line numbers
    except InvalidInput as error:
        raise InvalidInput(f"{name}: {error}") from None


def read_payload_lines(file: IO[bytes]) -> list[bytes]:
    """One JSON value a line. Blank lines are skipped."""
    name = getattr(file, "name", "<stdin>").replace("<stdin>", "standard input")
    payloads: list[bytes] = []
    for number, line in enumerate(io.BytesIO(_with_newlines(_read_text(file, name, _MAX_LINES_BYTES))), 1):
        if payload := line.strip():
            if len(payloads) == MAX_RUNS:
                raise InvalidInput(f"{name} has too many lines: inputs must have 1 to {MAX_RUNS} entries")
            try:
                payloads.append(require_json(payload))
            except InvalidInput as error:
                problem = str(error).replace("line 1, ", "", 1)
                if "truncated" in problem:
                    problem += ": each input must be whole on one line (JSON Lines)"
                raise InvalidInput(f"{name}, line {number} (input {len(payloads)}): {problem}") from None
    return payloads


def _with_newlines(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _read_text(file: IO[bytes], name: str, limit: int) -> bytes:
    data = file.read(limit + 1)
    if len(data) > limit:
        raise TooLarge(f"{name} is too large: it has more than {limit >> 20} MiB")
    data = as_utf8(data)
    if not data or data.isspace():
        raise InvalidInput(f"{name} is empty")
    return data


def as_utf8(data: bytes) -> bytes:
    """Windows tools write a byte-order mark, and PowerShell's `>` writes UTF-16."""
    if not data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-16").encode()
    except UnicodeError:
        raise InvalidInput("the file begins as UTF-16, but is not: save it as UTF-8") from None


def fail() -> NoReturn:
    """For a command that has said what is wrong."""
    raise click.exceptions.Exit(1)


def parse_pairs(pairs: Iterable[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise click.UsageError(f"expected KEY=VALUE, not {pair[:80]!r}")
        if key in values:
            raise click.UsageError(f"{key[:80]!r} is given twice")
        values[key] = value
    return values


def label_option(help: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The command gets `labels`: a dict, or None without the option."""

    def parse(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> object:
        return labels.from_pairs(pairs, "=") if pairs else None

    return click.option("--label", "labels", multiple=True, metavar="KEY=VALUE", callback=parse, help=help)
