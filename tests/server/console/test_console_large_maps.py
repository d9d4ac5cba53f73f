"""The small items of a map whose array and output fit no message."""

import pytest

from tests.support import NatsServer, until_sync

pytestmark = pytest.mark.slow


@pytest.fixture
def site(make_server, site_at, tmp_path):
    (tmp_path / "nats.conf").write_text("max_payload: 65536\n")
    nats = NatsServer(tmp_path / "nats", "-c", str(tmp_path / "nats.conf")).start()
    try:
        yield site_at(make_server(nats_url=nats.url, orchestrators=1).start().http)
    finally:
        nats.kill()


@pytest.mark.parametrize("of_children", [False, True])
def test_an_item_shows_its_input_and_output(site, of_children):
    site.register("each")
    does = {"config": {"workflow": "each"}} if of_children else {"task": "each"}
    site.register("all", {"id": "m", "type": "map", **does})
    items = [letter * 30_000 for letter in "abc"]
    run_id = site.start("all", items)
    for _ in items:
        task = site.take("each")
        site.resolve(task, "complete", output=task["input"].upper())
    steps = f"/runs/{run_id}/steps"
    assert site.ended(run_id)["status"] == "completed"
    until_sync(lambda: "output" in site.get(f"{steps}/m.map.1"))
    item = site.get(f"{steps}/m.map.1")
    assert (item["input"], item["output"]) == (items[1], items[1].upper())
    whole = site.get(f"{steps}/m")
    assert ("output" in whole, whole["output_bytes"]) == (False, 90_010)
