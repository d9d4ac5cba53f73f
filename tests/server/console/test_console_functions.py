"""The run of a workflow function, in Chromium."""

import json

import pytest
from playwright.sync_api import expect

from tests.server.console.test_console_pages import MARKUP, act, block, row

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


LONG_APP = """
import asyncio, os
from dagnats import Worker, WorkflowContext

worker = Worker()

async def item(n):
    return n

@worker.workflow(os.environ["FLOW"])
async def long(ctx: WorkflowContext):
    for batch in range(2):
        for n in range(1500):
            await ctx.run(item, 1500 * batch + n)
        await ctx.set_state({"batches": batch + 1})
        await ctx.receive("more")
"""


@pytest.mark.slow
def test_a_function_is_followed_through_a_message_an_approval_and_a_restart(page, site, start_worker):
    chat = start_worker(APP)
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


@pytest.mark.slow
def test_thousands_of_steps_their_state_and_messages_are_shown_as_they_come(page, site, start_worker):
    run_id = site.start(start_worker(LONG_APP))
    page.goto(site.console(f"runs/{run_id}"))
    timeline, messages = (
        page.get_by_role("region", name="Timeline"),
        page.get_by_role("figure", name="Messages"),
    )
    expect(row(timeline, "item-1500")).to_be_visible(timeout=120_000)
    expect(block(page, "State")).to_contain_text('"batches": 1')

    site.post(f"/runs/{run_id}/messages/other", MARKUP + "." * 5000)
    site.post(f"/runs/{run_id}/messages/more", 7)
    expect(row(messages, "other")).to_contain_text("<b>bold</b>")
    expect(row(messages, "other")).to_contain_text("unread")
    expect(row(messages, "more")).to_contain_text("received")
    expect(row(timeline, "item-3000")).to_be_visible(timeout=120_000)
    expect(block(page, "State")).to_contain_text('"batches": 2')
    expect(timeline.locator("tbody tr")).to_have_count(25)
    expect(page.locator("main b, main img")).to_have_count(0)

    page.get_by_role("link", name="1 waiting").click()
    expect(timeline.locator("tbody a")).to_have_text(["more-2"])
    timeline.get_by_label("Filter").fill("item-1234")
    timeline.get_by_role("link", name="item-1234").click()
    expect(block(page, "Output")).to_have_text("1233")
