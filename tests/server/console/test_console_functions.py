"""The run of a workflow function, in Chromium."""

import json
import os
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.server.console.test_console_pages import MARKUP, act, block, row
from tests.support import until_sync

APP = """
import os
from dagnats import Retry, TaskContext, Worker, WorkflowContext

worker = Worker()

async def think(text, ctx: TaskContext):
    if ctx.attempt == 1:
        raise ValueError("not yet")
    return text

@worker.workflow(os.environ["FLOW"])
async def chat(ctx: WorkflowContext):
    text = await ctx.receive("say")
    await ctx.set_state(await ctx.run(think, text, retries=Retry(1, delay="1ms")))
    await ctx.approval("review", show=text)
    ctx.restart()
"""


@pytest.fixture
def chat(server, site, unique, tmp_path):
    name = unique("chat")
    (tmp_path / "app.py").write_text(APP)
    command = [sys.executable, "-m", "dagnats", "worker", "app", "--nats-url", server.nats_url]
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"FLOW": name}) as worker:
        try:
            until_sync(lambda: any(each["name"] == name for each in site.get("/workflows")))
            yield name
        finally:
            worker.kill()


@pytest.mark.slow
def test_a_function_is_followed_through_a_message_an_approval_and_a_restart(page, site, chat):
    page.goto(site.console(f"workflows/{chat}"))
    expect(page.get_by_text("It is a function")).to_be_visible()
    act(page, "Start")
    timeline = page.get_by_role("region", name="Timeline")
    expect(page.get_by_text("waits for a message on say")).to_be_visible()
    act(page, "Message", "Send", Topic="say", Value=json.dumps(MARKUP))
    expect(block(page, "State")).to_contain_text("<b>bold</b>")
    expect(page.locator("main b, main img")).to_have_count(0)
    expect(row(timeline, "think").locator(".attempt")).to_have_count(2)

    timeline.get_by_role("link", name="review").click()
    expect(block(page, "Input")).to_contain_text("<b>bold</b>")
    act(page, "Approve")
    expect(page.get_by_text("has restarted once")).to_be_visible()
    expect(row(timeline, "say-2")).to_be_visible()
    expect(row(timeline, "think")).to_have_count(0)

    page.get_by_role("link", name="function.restarted").click()
    page.get_by_role("link", name="approval.granted").click()
    timeline.get_by_role("link", name="think").click()
    expect(row(page.get_by_role("region", name="Step"), "failed")).to_contain_text("not yet")
    page.get_by_role("link", name="Latest").click()
    act(page, "Force cancel")
    expect(page.get_by_role("heading", level=1)).to_contain_text("cancelled")
