"""Files of input that are empty, endless or not quite JSON."""

import io

import pytest

from dagnats.cli.session import read_payload, read_payload_lines
from dagnats.errors import InvalidInput, TooLarge


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (" \n", "is empty"),
        ('\n\n{"a": 1, // b\n}', "line 3, column 10: JSON has no comments"),
        ("[1]\n# done", "line 2, column 1: JSON has no comments"),
        ("```\n[]\n```", "line 1, column 1: remove the Markdown fence"),
        ("[1,\nNaN]", "line 2, column 1: JSON has no NaN"),
        ("[-Infinity]", "no NaN or Infinity"),
        ("[1,\n]", "line 2, column 1: remove the trailing comma"),
        ("{'a': 1}", "not single quotes"),
        ("[True]", "lower case"),
    ],
)
def test_the_cause_and_line_are_named(tmp_path, text, problem):
    (file := tmp_path / "in.json").write_text(text)
    with pytest.raises(InvalidInput, match=problem):
        read_payload(f"@{file}")


def test_an_endless_file_is_refused():
    with pytest.raises(TooLarge, match="more than 64 MiB"):
        read_payload("@/dev/zero")


def test_a_bad_line_is_named_by_its_number():
    with pytest.raises(InvalidInput, match=r"line 3 .*single quotes"):
        read_payload_lines(io.BytesIO(b"1\r\n\r\n['a']\r\n"))


def test_an_indented_array_is_not_taken_for_lines():
    with pytest.raises(InvalidInput, match="whole on one line"):
        read_payload_lines(io.BytesIO(b"[\n  1\n]\n"))
