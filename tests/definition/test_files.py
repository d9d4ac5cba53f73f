import codecs
import json

import pytest

from dagnats import InvalidDefinition
from dagnats.definition.files import read_document
from dagnats.definition.parsing import parse_definition

YAML = "name: ship\nversion: Zoë\nsteps:\n  - id: pack\n    task: pack\n    timeout: 30s\n"
DOCUMENT = {"name": "ship", "version": "Zoë", "steps": [{"id": "pack", "task": "pack", "timeout": "30s"}]}
JSON = json.dumps(DOCUMENT, indent=1, ensure_ascii=False)


def parse(text):
    return parse_definition(read_document(text.encode()))


@pytest.mark.parametrize("text", [YAML, JSON], ids=["yaml", "json"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_encodings_and_line_ends_make_no_difference(text, line_end, encoding, mark):
    data = (mark + text.replace("\n", line_end)).encode(encoding)
    assert parse_definition(read_document(data)) == parse_definition(DOCUMENT)


def test_a_yaml_scalar_is_what_its_field_needs():
    definition = parse(
        "name: 007\nversion: 1.10\nsteps:\n"
        "- {id: no, task: 1e3, singleton: yes, retries: 1_000, metadata: {day: 2030-01-31, on: true}}\n"
        "- {id: b, task: b, depends_on: [no], skip_if: {step_id: no, field: n, op: ==, value: 1.5}}\n"
        "- {id: c, task: c, depends_on: [no], skip_if: {step_id: no, field: n, op: ==, value: '1.5'}}\n"
    )
    first, second, third = definition.steps
    assert (definition.name, definition.version, first.id, first.task) == ("007", "1.10", "no", "1e3")
    assert (first.singleton, first.retries, first.metadata) == (
        True,
        1000,
        {"day": "2030-01-31", "on": "true"},
    )
    assert (second.skip_if.value, third.skip_if.value) == (1.5, "1.5")


def test_yaml_anchors_and_merges():
    steps = parse("name: a\nsteps:\n- &first {id: a, task: t, retries: 2}\n- {<<: *first, id: b}\n").steps
    assert [(step.id, step.retries) for step in steps] == [("a", 2), ("b", 2)]


def test_a_yaml_file_may_begin_as_json_does():
    assert read_document(b'{"name": a}', "flow.yaml") == {"name": "a"}


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1},' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (b" \n", "line 1: the file is empty"),
        (b"# nothing\n", "the file is empty"),
        (YAML.encode("cp1252"), "line 2: the text is neither UTF-8 nor UTF-16"),
        (codecs.BOM_UTF32_LE + YAML.encode("utf-32-le"), "UTF-32"),
        (b"name: a\n\0\0", "line 2: this is not a text file"),
        (b"\n```yaml\nname: a\n```", "line 2: remove the Markdown fence"),
        (b'{"name": "a",\n "steps": [1 2]}', "line 2: invalid JSON at column 14"),
        (b'{"name": "a",\n}', "trailing comma"),
        (b'{"name": "a",\n// why\n}', "line 2: invalid JSON at column 1: JSON has no comments"),
        (b'{"a": {"a": 1},\n "a": 2}', "line 2: the key 'a' is given twice"),
        (b'{"a": ' + b"1" * 5000 + b"}", "too many digits"),
        (b"[" * 100_000, "nested more than 128"),
        (b"a: " + b"[" * 200, "nested more than 128"),
        (b"a: 1\na: 2", "line 2: the key 'a' is given twice"),
        (b"steps:\n\t- id: a", "line 2 is indented with a tab"),
        ("name:\xa0a\nsteps: []".encode(), "line 1 has a no-break space"),
        (b"a: 1\n---\nb: 2", "a file holds only one"),
        (b"a: !!python/name:os.getcwd", "is not supported"),
        (b"a: &a [*a]", "no anchor 'a'"),
        (LAUGHS.encode(), "aliases expand"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(data, fault):
    with pytest.raises(InvalidDefinition) as caught:
        read_document(data)
    [line] = caught.value.faults
    assert fault in line
