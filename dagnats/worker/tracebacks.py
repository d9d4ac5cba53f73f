"""The traceback that is stored with a failure."""

import contextlib
import traceback
from pathlib import Path
from types import TracebackType

_CHARACTERS_MAX = 8000
_PART_CHARACTERS_MAX = 2000  # so that a long message leaves room for the frames
_WORKER_FILES = f"{Path(__file__).parent}/"
_OWN_FILES = f"{Path(__file__).parent.parent}/"


class ProcessTraceback(Exception):
    """The cause of an exception that came from a child process. Its text is the traceback there."""


def traceback_of(error: BaseException) -> str:
    """Its last lines, from the user's first frame on. Empty if no code of the user's was running."""
    with contextlib.suppress(Exception):  # an exception's attributes may raise
        if isinstance(error.__cause__, ProcessTraceback):
            return str(error.__cause__)
        if _skip(error.__traceback__, _OWN_FILES) is not None:
            parts = traceback.format_exception(type(error), error, _skip(error.__traceback__, _WORKER_FILES))
            return "".join(map(_storable, parts))[-_CHARACTERS_MAX:]
    return ""


def _skip(frames: TracebackType | None, folder: str) -> TracebackType | None:
    while frames is not None and frames.tb_frame.f_code.co_filename.startswith(folder):
        frames = frames.tb_next
    return frames


def _storable(part: str) -> str:
    part = part[: _PART_CHARACTERS_MAX + 1].encode(errors="backslashreplace").decode()
    return part if len(part) <= _PART_CHARACTERS_MAX else f"{part[:_PART_CHARACTERS_MAX]}...\n"
