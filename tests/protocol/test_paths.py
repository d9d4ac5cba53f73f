"""A path travels as its text."""

from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import pytest

from dagnats import InvalidInput
from dagnats.protocol.codec import decoder_for, encode_value
from dagnats.worker.functions.callables import digest


@dataclass
class Copy:
    source: Path
    target: PureWindowsPath | None
    sizes: dict[Path, int]


def test_an_annotation_gives_a_path_back():
    copy = Copy(Path("in/å.csv"), PureWindowsPath("C:/out"), {Path("a"): 1, Path("b"): 2})
    assert decoder_for(Copy)(encode_value(copy)) == copy
    assert encode_value(Path("/tmp/a")) == b'"/tmp/a"'


@pytest.mark.parametrize("value", [Path("\udcff"), {Path("a"): 1, "a": 2}])
def test_what_json_would_change_is_refused(value):
    with pytest.raises(InvalidInput):
        encode_value(value)


def test_only_text_is_a_path():
    with pytest.raises(InvalidInput, match="Expected `Path`, got `int`"):
        decoder_for(Path)(b"7")


def test_a_replay_tells_calls_apart_by_their_paths():
    assert digest(Path("a")) == digest("a") != digest(Path("b"))
