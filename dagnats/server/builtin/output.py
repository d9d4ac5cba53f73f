"""What a command printed or a URL answered, as a step's output or as part of its error."""

import codecs

from msgspec import Raw

from dagnats.errors import InvalidInput, PermanentError
from dagnats.protocol.codec import require_json

MAX_OUTPUT_BYTES = 10 << 20
MAX_EXCERPT_BYTES = 2000


def require_capacity(output: bytearray) -> None:
    if len(output) > MAX_OUTPUT_BYTES:
        raise PermanentError(f"the output is too large: the limit is {MAX_OUTPUT_BYTES >> 20} MiB")


def as_output(data: bytes) -> Raw | str | None:
    """JSON as it is, other text as a string without its last line end, and nothing as null."""
    data = data.removeprefix(codecs.BOM_UTF8)
    if not (bare := data.strip()):
        return None
    try:
        return Raw(require_json(bare))
    except InvalidInput:
        pass
    try:
        return data.decode().removesuffix("\n").removesuffix("\r")
    except UnicodeDecodeError as error:
        raise PermanentError(f"the output is neither JSON nor UTF-8 text, at byte {error.start}") from None


def with_excerpt(problem: str, said: bytes | bytearray) -> str:
    excerpt = " ".join(said.decode(errors="replace").split())
    return f"{problem}: {excerpt}" if excerpt else problem
