import pytest

from dagnats import InvalidInput
from dagnats.definition.schemas import compile_schema

ALBUM = {
    "type": "object",
    "required": ["photos"],
    "properties": {"photos": {"items": {"$ref": "#/$defs/id"}}},
    "$defs": {"id": {"type": "integer"}},
}


def test_violation_names_its_path():
    check = compile_schema(ALBUM)
    assert check(b'{"photos": [1, 1180591620717411303425]}') == ""
    assert check(b'{"photos": [1, "x"]}') == 'photos[1]: "x" is not of type "integer"'
    assert "photos" in check(b"{}")
    assert "not JSON" in check(b"{")


def test_absent_payload_counts_as_null():
    assert compile_schema({"type": "null"})(b"") == ""
    assert "null" in compile_schema(ALBUM)(b"")


def test_violation_by_a_large_value_stays_short():
    message = compile_schema(ALBUM)(b'"%b"' % (b"x" * 100_000))
    assert len(message) < 400
    assert message.endswith('is not of type "object"')


@pytest.mark.parametrize("schema", [{"type": "text"}, {"pattern": "("}, {"$ref": "#/nowhere"}, "{}", []])
def test_bad_schema_is_refused(schema):
    with pytest.raises(InvalidInput, match="JSON Schema"):
        compile_schema(schema)


def test_a_reference_to_a_file_is_not_followed(tmp_path):
    other = tmp_path / "other.json"
    other.write_text('{"type": "string"}')
    with pytest.raises(InvalidInput, match="inside the schema"):
        compile_schema({"$ref": other.as_uri()})
