"""A workflow's own page, in Chromium."""

import pytest
from playwright.sync_api import expect

from tests.server.console.test_console_pages import act

pytestmark = pytest.mark.slow


def test_a_start_keeps_to_the_workflows_idempotency_key(page, site, unique):
    name = site.register(unique("charge"), idempotency_key="order")
    first = site.start(name, {"order": 7})
    page.goto(site.console(f"workflows/{name}"))
    act(page, "Start", Input='{"order": 7}')
    page.wait_for_url("**/#/runs/*")
    assert page.url == site.console(f"runs/{first}")


def test_an_input_may_have_any_name(page, site, unique):
    name = unique("build")
    named = {"constructor": "step.a.output"}
    site.register(name, {"id": "a", "task": name}, {"id": "b", "task": name, "input": named})
    page.goto(site.console(f"workflows/{name}"))
    expect(page.get_by_role("group", name="Steps")).to_be_visible()
    assert page.locator(".edge.dotted").count() == 1
