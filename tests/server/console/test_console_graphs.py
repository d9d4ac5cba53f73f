"""Branches, maps of children, approvals and pauses, in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.server.console.test_console_pages import MARKUP, act, block, node, row
from tests.support import until_sync


def test_sources_skipped_steps_approvals_and_children_are_shown(page, site, unique):
    child, name = site.register(unique("child")), unique("claim")
    each = {"workflow": child, "items": "step.review.output", "errors": "collect"}
    asking = {"timeout": "1h", "description": "Pay this claim"}
    site.register(
        name,
        {"id": "review", "type": "approval", "input": {"note": "input.note"}, "config": asking},
        {"id": "each", "type": "map", "config": each},
        {"id": "never", "task": name, "when": {"left": "step.each.output", "op": "==", "value": None}},
        {"id": "text", "task": name, "when": "input.no", "input": {"a": {"value": "step.each.output"}}},
    )
    page.goto(site.console(f"workflows/{name}"))
    expect(page.locator(".edge.dotted")).to_have_count(2)

    run_id = site.start(name, {"note": MARKUP, "no": False})
    page.goto(site.console(f"approvals?find={run_id}"))
    expect(block(page, "Input")).to_contain_text("<b>bold</b>")
    expect(page.locator("main b, main img")).to_have_count(0)
    row(page, "review").get_by_role("link", name=run_id[:12]).click()
    expect(node(page, "review: waiting")).to_be_visible()
    expect(block(page, "Input")).to_contain_text("<b>bold</b>")
    expect(page.locator(".edge.dotted")).to_have_count(2)
    expect(page.get_by_role("region", name="Step")).to_contain_text("Pay this claim")
    page.get_by_role("button", name="Reject").click()
    expect(block(page.get_by_role("dialog"), "To decide")).to_contain_text("<b>bold</b>")
    page.keyboard.press("Escape")
    act(page, "Approve", Output="[1, 2]")

    site.resolve(site.take(child), "complete", output="fine")
    site.resolve(failed := site.take(child), "fail", error=MARKUP)
    node(page, "never: skipped").click()
    expect(page.get_by_text("Skipped: its `when` is false")).to_be_visible()
    expect(block(page, "When")).to_contain_text("step.each.output")
    expect(row(page.get_by_role("region", name="Timeline"), "never")).to_contain_text("its `when` is false")
    node(page, "each: completed").click()
    expect(page.get_by_text("1 of 2 done, 1 failed")).to_be_visible()
    expect(row(page, MARKUP)).to_be_visible()
    expect(page.locator("main b, main img")).to_have_count(0)
    row(page, MARKUP).get_by_role("link", name=failed["run_id"][:12]).click()
    expect(node(page, "a: failed")).to_be_visible()


@pytest.mark.slow
def test_a_run_is_paused_unpaused_and_undone(page, site, unique):
    task = unique("book")
    site.register(
        task,
        {"id": "book", "task": task, "compensate": "refund"},
        {"id": "nap", "type": "sleep", "depends_on": ["book"], "config": {"duration": "1h"}},
        {"id": "refund", "task": task},
    )
    run_id = site.start(task)
    booking = site.take(task)
    page.goto(site.console(f"runs/{run_id}"))

    act(page, "Pause")
    expect(page.get_by_role("heading", level=1)).to_contain_text("paused")
    site.resolve(booking, "complete", output=1)
    expect(page.get_by_text("waits for the end of the run's pause")).to_be_visible()
    act(page, "Unpause")
    expect(node(page, "nap: waiting")).to_be_visible()
    expect(page.get_by_role("heading", level=1)).not_to_contain_text("paused")

    act(page, "Cancel and undo")
    site.resolve(site.take(task), "complete")
    expect(node(page, "refund: completed")).to_be_visible()
    expect(page.get_by_role("heading", level=1)).to_contain_text("cancelled")


def test_an_agents_rounds_are_numbered(page, site, unique):
    task = unique("agent")
    retry = {"max_attempts": 1, "initial_delay": "1ms"}
    site.register(
        task,
        {"id": "think", "type": "agent_loop", "task": task, "retry": retry, "config": {"max_iterations": 9}},
    )
    run_id = site.start(task)
    site.resolve(first := site.take(task), "stream", data="before the page")
    site.resolve(first, "continue", output=1)
    site.resolve(site.take(task), "fail", error="busy")
    site.resolve(site.take(task), "continue", output=2)
    site.resolve(site.take(task), "complete", output=3)
    site.ended(run_id)
    page.goto(site.console(f"runs/{run_id}?step=think"))
    expect(node(page, "think: completed")).to_contain_text("round 3")
    expect(page.get_by_role("figure", name="Attempts").locator("td:first-child")).to_have_text(list("1223"))
    expect(block(page, "Streamed")).to_have_text("before the page")


@pytest.mark.slow
def test_text_is_streamed_live_where_none_is_stored(page, make_server, site_at):
    site = site_at(make_server(stream_replay="off", orchestrators=1).start().http)
    page.goto(site.console(f"runs/{site.start(site.register('talk'))}?step=a"))
    task = site.take("talk")
    until_sync(
        lambda: site.resolve(task, "stream", data="hello") or block(page, "Streamed").count(), timeout=60
    )
    expect(block(page, "Streamed")).to_contain_text("hello")
