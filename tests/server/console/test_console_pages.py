"""The console in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.support import until_sync

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'
SECTIONS = {
    "Overview": "No tasks and no workers yet",
    "Runs": "No runs yet",
    "Workflows": "No workflows yet",
    "Triggers": "No triggers yet",
    "Workers": "No worker has reported",
    "Approvals": "No step waits",
    "Dead letters": "No dead letters",
}


def act(scope, label, verb=None, **fields):
    scope.get_by_role("button", name=label, exact=True).click()
    dialog = getattr(scope, "page", scope).get_by_role("dialog")
    for name, text in fields.items():
        dialog.get_by_label(name).fill(text)
    dialog.get_by_role("button", name=verb or label, exact=True).click()
    expect(dialog).to_be_hidden()


def node(page, label):
    return page.get_by_role("link", name=label, exact=True)


def block(page, label):
    return page.get_by_role("figure", name=label).locator("pre")


def row(page, text):
    return page.get_by_role("row").filter(has_text=text)


def test_a_run_is_drawn_live_and_can_be_wound_back(page, site, unique):
    task = unique("order")
    site.register(
        task,
        {"id": "list", "task": task, "retry": {"max_attempts": 1, "initial_delay": "1ms"}},
        {"id": "each", "type": "map", "task": task, "depends_on": ["list"]},
    )
    page.goto(site.console(f"workflows/{task}"))
    act(page, "Start", Input='{"id": 9007199254740993}')
    node(page, "list: queued").click()
    expect(page.get_by_text(f"Waiting for a worker of {task}")).to_be_visible()
    expect(block(page, "Input")).to_contain_text("9007199254740993")

    site.resolve(site.take(task), "fail", error=MARKUP)
    second_try = site.take(task)

    def stream():  # again and again, since what is sent before the page listens is lost
        site.resolve(second_try, "stream", data="<i>hi")
        return block(page, "Streamed").count()

    until_sync(stream)
    expect(block(page, "Streamed")).to_contain_text("<i>hi")
    site.resolve(second_try, "complete", output=[10, 20])
    site.resolve(site.take(task), "complete", output="ten")
    expect(row(page.get_by_role("region", name="Step"), "failed")).to_contain_text(MARKUP)
    expect(row(page.get_by_role("region", name="Timeline"), "list").locator(".attempt")).to_have_count(2)
    expect(node(page, "each: running")).to_contain_text("1 of 2 done")
    site.resolve(site.take(task), "complete", output="twenty")
    node(page, "each: completed").click()
    node(page, "1").click()
    expect(block(page, "Input")).to_have_text("20")
    expect(block(page, "Output")).to_have_text('"twenty"')

    page.get_by_role("slider").press("Home")
    expect(node(page, "each: pending")).to_be_visible()
    page.reload()
    expect(node(page, "list: queued")).to_be_visible()
    node(page, "Latest").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("completed")
    expect(page.locator("main img, main b, main i")).to_have_count(0)


def test_a_failed_run_is_replayed_resumed_signalled_and_cancelled(page, site, unique):
    task = site.register(unique("fragile"))
    run_id = site.start(task)
    site.resolve(site.take(task), "fail", error=MARKUP)
    [letter] = until_sync(lambda: site.get(f"/dead-letters?run_id={run_id}"))
    page.goto(site.console("dead-letters"))
    node(page, f"#{letter['sequence']}").click()
    expect(block(page, "Error")).to_contain_text(MARKUP)
    act(page, "Replay")
    site.resolve(site.take(task), "fail", error="again")
    node(page, run_id[:12]).click()
    act(page, "Resume")
    expect(node(page, "a: queued")).to_be_visible()
    with page.expect_response(f"**/runs/{run_id}/signal/go") as sent:
        act(page, "Signal", "Send", Name="go", Value="[1]")
    assert (sent.value.status, sent.value.request.post_data) == (200, "[1]")
    act(page, "Cancel run")
    assert site.ended(run_id)["status"] == "cancelled"
    act(page, "Run again")
    expect(node(page, "a: queued")).to_be_visible()
    assert run_id not in page.url


def test_approvals_are_decided_by_keyboard_and_bad_input_is_kept(page, site, unique):
    config = {"subject": "ask.someone", "timeout": "1h", "description": MARKUP}
    name = site.register(unique("ask"), {"id": "ask", "type": "approval", "config": config})
    granted, refused = site.start(name), site.start(name)
    page.goto(site.console(f"approvals?find={name}"))
    expect(row(page, granted[:12])).to_contain_text(MARKUP)
    approve = row(page, granted[:12]).get_by_role("button", name="Approve")
    approve.focus()
    with page.expect_response("**/approvals"):
        page.evaluate(
            "document.dispatchEvent(new Event('visibilitychange'))"
        )  # a refresh must keep the focus
    for key in "Enter", "{", "Tab", "Tab", "Enter":
        page.keyboard.press(key)
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("Output is not JSON")
    expect(page.get_by_label("Output")).to_have_value("{")
    page.keyboard.press("Escape")
    expect(approve).to_be_focused()
    act(row(page, granted[:12]), "Approve", Output='{"by": "ops"}')
    assert site.ended(granted)["output"] == {"by": "ops"}

    node(page, refused[:12]).click()
    expect(block(page, "Payload")).to_contain_text('"token": "(hidden)"')
    act(page, "Reject", Reason='"too dear"')
    assert "too dear" in site.ended(refused)["error"]


@pytest.mark.slow
def test_a_trigger_is_enabled_and_fired(page, site, unique):
    name = unique("hook")
    site.register(name, triggers=[{"id": name, "enabled": False, "webhook": {"path": f"/hooks/{name}"}}])
    page.goto(site.console("triggers"))
    page.get_by_label("Filter").fill(name)
    act(row(page, name), "Enable")
    act(row(page, name), "Fire", Data='"by hand"')
    expect(block(page, "Input")).to_contain_text("by hand")
    page.goto(site.console(f"triggers/{name}"))
    expect(row(page, "manual")).to_be_visible()


@pytest.mark.slow
def test_runs_are_filtered_and_paged(page, site, unique):
    name = site.register(unique("many"), {"id": "a", "type": "sleep", "config": {"duration": "1d"}})
    run_ids = site.post("/runs/bulk", {"workflow_id": name, "inputs": [0] * 53})["run_ids"]
    site.post(f"/runs/{run_ids[0]}/cancel")
    until_sync(lambda: site.get(f"/runs/count?workflow={name}&status=running")["count"] == 52)
    page.goto(site.console(f"runs?workflow={name}"))
    links = page.locator("tbody a.id")
    expect(links).to_have_count(50)
    seen = links.all_inner_texts()
    node(page, "Older").click()
    expect(links).to_have_count(3)
    assert sorted(seen + links.all_inner_texts()) == sorted(run_id[:12] for run_id in run_ids)
    expect(page.get_by_text("53 runs")).to_be_visible()
    page.get_by_label("Status").select_option("cancelled")
    expect(links).to_have_text([run_ids[0][:12]])
    page.get_by_label("Run id").fill(run_ids[1][:12])
    page.keyboard.press("Enter")
    expect(node(page, "a: waiting")).to_be_visible()
    assert page.url == site.console(f"runs/{run_ids[1]}")


def test_a_worker_is_listed_with_its_text_as_text(page, site, unique):
    worker = {"worker_id": unique("w"), "task_types": [unique("resize")], "hostname": MARKUP}
    with site.answer("POST", "/v1/workers/connect", worker):
        page.goto(site.console(f"workers?find={unique('resize')}"))
        expect(row(page, unique("w"))).to_contain_text(MARKUP)


@pytest.mark.slow
def test_the_overview_charts_work_and_warns_of_a_task_without_a_worker(page, site, unique):
    task = site.register(unique("lonely"))
    site.start(task)
    page.goto(site.console(f"?find={task}"))
    expect(row(page, task)).to_contain_text("no worker")
    expect(page.get_by_role("region", name="Shards").locator("tbody tr")).to_have_count(16)
    site.resolve(site.take(task), "fail", error="no")
    some_rate = re.compile(r"[1-9].*/s")
    expect(page.get_by_role("region", name="Failures").locator("dd").first).to_have_text(some_rate)
    expect(page.get_by_role("region", name="Run latency").locator("dd").first).to_have_text(re.compile(r"\d"))


def test_rates_and_percentiles_come_from_differences_and_survive_a_reset(page, site):
    def reading(fast, slow):
        buckets = {"0.1": fast, "0.5": fast + slow, "+Inf": fast + slow}
        lines = [
            f'dagnats_run_duration_seconds_bucket{{workflow="a",le="{le}"}} {n}' for le, n in buckets.items()
        ]
        lines += [f'dagnats_runs_ended_total{{workflow="{name}",status="failed"}} {slow}' for name in "ab"]
        return "\n".join(lines)

    page.goto(site.console("nowhere"))
    points = page.evaluate(
        """async (texts) => {
            const metrics = await import("./overview/metrics.js");
            texts.forEach((text, n) => metrics.record(text, 2000 * n));
            return metrics.points;
        }""",
        [reading(100, 100), reading(110, 130), reading(0, 0), reading(0, 0)],
    )
    assert [(p["failed"], p["p50"] and round(p["p50"]), p["isAfterGap"]) for p in points] == [
        (30, 233, True),
        (0, None, True),
    ]


def test_tokens_empty_pages_a_phone_and_an_outage(page, make_server, site_at):
    server = make_server(
        api_token="change-it", read_token="look-only", bridge_token="work", orchestrators=1
    ).start()
    site, urls = site_at(server.http, "change-it"), []
    page.on("request", lambda sent: urls.append(sent.url))
    page.set_viewport_size({"width": 360, "height": 700})

    def sign_in(token):
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")

    assert page.goto(site.console()).status == 401
    sign_in("wrong")
    expect(page.get_by_text("did not accept")).to_be_visible()
    sign_in("look-only")
    for section, text in SECTIONS.items():
        node(page, section).click()
        expect(page.get_by_text(text)).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), section

    run_id = site.start(site.register("w" * 100))
    page.goto(site.console(f"runs/{run_id}"))
    expect(node(page, "a: queued")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    expect(page.get_by_text("read-only")).to_be_visible()
    expect(page.locator("main").get_by_role("button")).to_have_count(0)
    reader = site_at(server.http, "look-only")
    stranger = site_at(server.http)
    for path, status in ("logs", 200), ("steps/a/output", 409):
        assert [who.answer("GET", f"/runs/{run_id}/{path}").status for who in (reader, stranger)] == [
            status,
            401,
        ]
    changes = [
        (method.upper(), re.sub(r"\{.*?\}", "x", path))
        for path, operations in reader.get("/openapi.json")["paths"].items()
        for method in operations
        if method != "get"
    ]
    refusals = {(path.startswith("/v1/"), reader.answer(method, path).status) for method, path in changes}
    assert refusals == {(False, 403), (True, 401)}

    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.get_by_label("Theme").select_option("dark")
    page.get_by_role("button", name="Sign out").click()
    sign_in("change-it")
    expect(page.get_by_role("button", name="Cancel run")).to_be_visible()
    expect(page.locator("body")).not_to_have_css("background-color", light)

    server.kill()
    expect(page.get_by_role("alert")).to_contain_text("the server does not answer. What you see is from")
    expect(node(page, "a: queued")).to_be_visible()
    assert not re.search("change-it|look-only", " ".join(urls) + server.log)
