"""What the server offers the console, without a browser."""

import pytest


def test_the_page_is_served_under_a_strict_policy(site):
    for path in "/", "/ui/", "/console":
        with site.answer("GET", path) as page:
            assert (page.status, page.url) == (200, f"{site.url}/console/")
            policy = page.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    assert site.answer("GET", "/console/lib/api.js").headers.get_content_type() == "text/javascript"
    for path in "nothing.js", "..%2Fserver.py":
        assert site.answer("GET", f"/console/{path}").status == 404


def test_a_run_is_read_in_pieces_now_and_at_an_earlier_event(site, unique):
    task = unique("each")
    site.register(
        task, {"id": "each", "type": "map", "task": task}, {"id": "end", "task": "x", "depends_on": ["each"]}
    )
    run_id = site.start(task, ["a", "b", "c"])
    run = f"/runs/{run_id}"
    site.resolve(site.take(task), "complete", output="x" * 100)
    site.resolve(site.take(task), "fail", error="no", failure_type="non_retriable")
    site.ended(run_id)

    outline = site.get(f"/runs/{run_id[:12]}/outline")
    assert (outline["run_id"], outline["resumable"], "input" in outline) == (run_id, True, False)
    assert outline["steps"][0]["items"] == {"completed": 1, "failed": 1, "cancelled": 1}
    assert [item["id"] for item in site.get(f"{run}/steps/each")["items"]] == [
        f"each.map.{n}" for n in (1, 2, 0)
    ]
    item = site.get(f"{run}/steps/each.map.0")
    assert (item["input"], item["output"]) == ("a", "x" * 100)

    [first] = site.get(f"{run}/events?limit=1")
    earlier = site.get(f"{run}/outline?at={first['seq']}&payloads=true")
    assert (earlier["status"], earlier["input"]) == ("running", ["a", "b", "c"])
    assert earlier["steps"][0]["items"] == {"queued": 3}
    assert "output" not in site.get(f"{run}/steps/each.map.0?at={first['seq']}")
    assert any(
        e.get("payload_bytes") == 102 and "payload" not in e for e in site.get(f"{run}/events?max_payload=50")
    )
    for path in f"{run}/steps/nothing", f"{run}/steps/each.map.3", "/runs/a.%3E/outline?at=9":
        assert site.answer("GET", path).status == 404


def test_a_compensator_keeps_its_input(site, unique):
    task = unique("saga")
    site.register(
        task,
        {"id": "pay", "task": task, "compensate": "undo"},
        {"id": "ship", "task": task, "depends_on": ["pay"]},
        {"id": "undo", "task": task},
    )
    run_id = site.start(task)
    site.resolve(site.take(task), "complete", output=5)
    site.resolve(site.take(task), "fail", error="no")
    site.resolve(undo := site.take(task), "complete")
    assert site.ended(run_id)["status"] == "compensated"
    assert site.get(f"/runs/{run_id}/steps/undo")["input"] == undo["input"]


@pytest.mark.parametrize("others", [{}, {"api_token": "look"}])
def test_a_read_token_that_limits_nobody_is_refused(make_server, others):
    assert "read_token limits nobody" in make_server(read_token="look", **others).refusal()


def test_a_steps_output_and_a_runs_logs_refuse_what_is_not_there(site, unique):
    task = site.register(unique("one"))
    run = f"/runs/{site.start(task)}"
    refused = {
        f"{run}/steps/a/output": 409,
        f"{run}/steps/b/output": 404,
        f"{run}/logs?after=soon": 400,
        "/runs/a.%3E/logs": 404,
    }
    assert {path: site.answer("GET", path).status for path in refused} == refused
    site.resolve(site.take(task), "complete", output=[1])
    assert site.get(f"{run}/steps/a/output") == [1]
