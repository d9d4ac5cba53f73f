import json

from hypothesis import given
from hypothesis import strategies as st

from dagnats.protocol import values
from dagnats.protocol.array_scan import ArrayScan

TEXTS = st.text('a"\\[]{}, é', max_size=5)
JSON = st.recursive(
    st.none() | st.integers(0, 99) | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=6,
)


@given(st.lists(JSON, max_size=5), st.sampled_from([None, 1]), st.integers(1, 9))
def test_the_items_of_an_array_are_found_wherever_its_chunks_end(items, indent, size):
    data, scan = f" {json.dumps(items, indent=indent, ensure_ascii=False)}\n".encode(), ArrayScan()
    for start in range(0, len(data), size):
        scan.feed(data[start : start + size])

    found = [data[start : start + size] for start, size in zip(scan.offsets, scan.sizes, strict=True)]
    assert [json.loads(each) for each in found] == items
    assert all(each == each.strip() for each in found)


def test_what_is_put_together_can_be_taken_apart():
    stored = values.of_piece(values.Piece("run." + "0" * 32, 1000, 5))
    array = values.array_of([stored, '"é"'.encode(), stored])
    joined = values.object_of({"@": b'"@"', "all": array})

    assert values.size_of(joined) == 2000 + len('{"@":"@","all":[,"é",]}'.encode())
    assert values.members(joined) == {"@": b'"@"', "all": array}
    assert values.members(array) == [stored, '"é"'.encode(), stored]
    assert values.members(stored) is None
