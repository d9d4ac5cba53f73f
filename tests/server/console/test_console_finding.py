"""Finding runs, also old and large ones, in Chromium."""

import json

import pytest
from playwright.sync_api import expect

from tests.server.console.test_console_pages import MARKUP, act, block, node, row
from tests.support import until_sync

pytestmark = pytest.mark.slow


def test_runs_are_found_by_their_labels(page, site, unique):
    name, value = site.register(unique("order")), f"{MARKUP} a:b=c&d#{unique('c')}"
    north, south = (site.start(name, customer=value, region=region) for region in ("north", "south"))
    site.start(name, customer="other", region="north")
    links = page.locator("tbody a.id")
    page.goto(site.console("runs"))
    page.get_by_label("Label", exact=True).fill(f"customer={value}")
    page.keyboard.press("Enter")
    expect(links).to_have_text([south[:12], north[:12]])
    expect(row(page, north[:12])).to_contain_text(value)
    node(page, "region: north").click()
    expect(links).to_have_text([north[:12]])
    node(page, "Remove region:north").click()
    expect(links).to_have_count(2)
    expect(page.locator("main b, main img")).to_have_count(0)
    page.get_by_label("Started after").fill("2200-01-01T00:00")
    expect(page.get_by_text("No run matches")).to_be_visible()


def test_the_overview_counts_runs_that_ended_before_it_opened_and_an_archived_one_is_read(
    page, make_server, site_at
):
    site = site_at(make_server(archive_beyond=0, fsync="always", orchestrators=1, shards=2).start().http)
    name = site.register("order")
    failed = site.start(name, "kept", customer="c7")
    site.resolve(site.take(name), "fail", error="no stock")
    for _ in range(2):
        site.start(name)
        site.resolve(site.take(name), "complete")

    def is_archived():
        return not next(
            each["messages"] for each in site.get("/streams") if each["name"] == "WORKFLOW_HISTORY"
        )

    until_sync(is_archived, timeout=180)
    site.start(site.register("waits"))

    page.goto(site.console())
    for span in "hour", "day":
        counts = page.get_by_role("region", name=f"Started in the last {span}").locator("dd")
        expect(counts).to_have_text(["4", "2", "1", "1", "0"])
    expect(page.get_by_role("region", name="Newest failed runs")).to_contain_text("customer: c7")
    counts.nth(2).get_by_role("link").click()
    expect(page.locator("tbody a.id")).to_have_text([failed[:12]])
    node(page, failed[:12]).click()
    expect(row(page.get_by_role("figure", name="Attempts"), "failed")).to_contain_text("no stock")
    expect(block(page, "Input")).to_have_text('"kept"')
    act(page, "Resume")
    site.resolve(site.take(name), "complete")
    expect(page.get_by_role("heading", level=1)).to_contain_text("completed")


def test_an_output_too_large_to_show_is_downloaded(page, make_server, site_at):
    site = site_at(make_server(orchestrators=1).start().http)
    name, output = site.register("large"), "x" * (9 << 20)
    run_id = site.start(name)
    site.resolve(site.take(name), "complete", output=output)
    site.ended(run_id)
    for title, query in ("Run", ""), ("Step", "?step=a"):
        page.goto(site.console(f"runs/{run_id}{query}"))
        panel = page.get_by_role("region", name=title, exact=True)
        expect(block(panel, "Output")).to_have_text("9 MiB, too large to show")
        with page.expect_download() as saved:
            panel.get_by_role("button", name="Download").click()
        assert json.loads(saved.value.path().read_bytes()) == output
