import pytest

from dagnats.definition.parsing import parse_definition
from dagnats.errors import Conflict, InvalidInput
from dagnats.store.definitions import Definitions
from dagnats.store.run_starts import RunKeys


async def test_a_damaged_record_is_named_and_spoils_no_other(store):
    definitions = Definitions(store)
    flow = parse_definition({"name": "flow", "steps": [{"id": "a", "task": "t"}]})
    revision = await definitions.register(flow)
    for bucket, key in (
        ("workflow_defs", "bad"),
        ("workflow_revisions", revision),
        ("idempotency_keys", "k"),
    ):
        await store.bucket(bucket).put(key, b"caf\xe9")

    assert await definitions.all() == [flow]
    with pytest.raises(Conflict, match="no run id"):
        await RunKeys(store.bucket("idempotency_keys")).claim("k", "run")
    with pytest.raises(InvalidInput, match="unreadable"):
        await definitions.revision(revision)
    await definitions.register(flow)
    assert (await definitions.revision(revision)).definition == flow
