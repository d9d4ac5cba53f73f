"""Why a run failed, in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.server.console.test_console_pages import MARKUP, block, node, row
from tests.support import until_sync

pytestmark = pytest.mark.slow

APP = """
import asyncio, logging, os
from pathlib import Path
from dagnats import Retry, TaskContext, Worker, WorkflowContext

logging.basicConfig(level="INFO")
worker, FLOW = Worker(publish_logs=True), os.environ["FLOW"]

async def prepare(text, ctx: TaskContext):
    ctx.logger.info("all is ready")

async def charge(text, ctx: TaskContext):
    ctx.logger.info("charging %s", text)
    raise ValueError(f"try {ctx.attempt}: {text}" + "." * 3000)

@worker.workflow(FLOW)
async def order(text, ctx: WorkflowContext):
    await ctx.run(prepare, text)
    await ctx.run(charge, text, retries=Retry(1, delay="1ms"))

@worker.task(FLOW)
async def crash_once(text):
    if not Path("crashed").exists():
        await asyncio.sleep(2)  # long enough to be stored as started
        Path("crashed").touch()
        os._exit(1)
    raise ValueError("still broken")
"""


def test_a_failed_map_opens_at_the_item_to_blame(page, site, unique):
    task = unique("each")
    site.register(task, {"id": "each", "type": "map", "task": task})
    run_id = site.start(task, ["good", "bad"])
    site.resolve(site.take(task), "complete")
    site.resolve(site.take(task), "fail", error=MARKUP + "." * 3000)
    site.ended(run_id)
    page.goto(site.console(f"runs/{run_id}"))
    expect(block(page, "Input")).to_have_text('"bad"')
    expect(row(page.get_by_role("figure", name="Attempts"), "failed")).to_contain_text(MARKUP)
    expect(page.get_by_text("No logs of it are stored")).to_be_visible()
    node(page, "Whole map").click()
    node(page, "Whole run").click()
    expect(block(page, "Input")).to_contain_text("good")


def test_a_failed_step_shows_its_traceback_attempts_and_logs(page, site, start_worker):
    flow = start_worker(APP)
    run_id, other = site.start(flow, MARKUP), site.start(flow, "another run")
    site.ended(other)
    page.goto(site.console(f"runs/{run_id}"))
    expect(block(page, "Traceback")).to_contain_text("in charge")
    expect(block(page, "Traceback")).to_contain_text(f"ValueError: try 2: {MARKUP}")
    first = row(page.get_by_role("figure", name="Attempts"), "try 1")
    first.locator("summary").click()
    expect(first.locator("pre")).to_be_visible()
    expect(first.locator("pre")).to_contain_text("in charge")
    logs = block(page, "Logs")
    expect(logs).to_contain_text(f"INFO #2 charging {MARKUP}")
    expect(logs).not_to_contain_text("all is ready")
    expect(page.locator("main b, main img")).to_have_count(0)

    node(page, "Whole run").click()
    expect(logs).to_contain_text("prepare #1 all is ready")
    expect(logs).not_to_contain_text("another run")
    found = site.get(f"/runs/{run_id}/logs?step=prepare")
    assert found["found"] == 1
    assert site.get(f"/runs/{run_id}/logs?step=prepare&after={found['next']}")["records"] == []
    assert site.get(f"/runs/{run_id}/logs?before=1h")["records"] == []


def test_a_delivery_that_died_with_its_worker_is_shown(page, site, start_worker, unique, tmp_path):
    task = start_worker(APP)
    run_id = site.start(site.register(unique("graph"), {"id": "a", "task": task, "timeout": "10m"}))
    until_sync((tmp_path / "crashed").exists, timeout=60)
    start_worker(APP)
    assert site.get(f"/runs/{run_id}?wait=55s")["status"] == "failed"
    page.goto(site.console(f"runs/{run_id}"))
    expect(page.get_by_text("Lost deliveries").locator("+ dd")).to_have_text("1")
    attempts = page.get_by_role("figure", name="Attempts")
    expect(attempts.locator("td:nth-child(2)")).to_have_text(["1", "2"])
    expect(attempts.locator("td:nth-child(3)")).to_contain_text(["lost", "failed"])
