import json
import os
import shutil
import subprocess
import sys
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import until_sync

PATIENCE_MS = 30_000


class Site:
    """A server as the tests see it. They act as its workers too, so they decide when each step ends."""

    def __init__(self, url, token=None):
        self.url, self.token = url, token

    def answer(self, method, path, body=None):
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        data = None if body is None else json.dumps(body).encode()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return direct.open(
                urllib.request.Request(self.url + path, data, headers, method=method), timeout=60
            )
        except urllib.error.HTTPError as refusal:
            return refusal

    def call(self, method, path, body=None):
        with self.answer(method, path, body) as answer:
            assert answer.status < 300, answer.read()
            return json.loads(answer.read() or "null")

    def get(self, path):
        return self.call("GET", path)

    def post(self, path, body=None):
        return self.call("POST", path, body)

    def register(self, name, *steps, **fields):
        self.post("/workflows", {"name": name, "steps": steps or [{"id": "a", "task": name}], **fields})
        return name

    def start(self, workflow, input=None, **labels):
        return self.post("/runs", {"workflow": workflow, "input": input, "labels": labels})["run_id"]

    def take(self, task_type):
        [task] = self.post("/v1/tasks/poll", {"task_types": [task_type], "timeout_ms": 40_000})
        return task

    def resolve(self, task, action, **fields):
        self.post(f"/v1/tasks/{task['task_id']}/resolve", {"action": action, **fields})

    def ended(self, run_id):
        return self.get(f"/runs/{run_id}?wait=40s&outputs=json")

    def console(self, where=""):
        return f"{self.url}/console/#/{where}"


@pytest.fixture
def site(server):
    return Site(server.http)


@pytest.fixture
def site_at():
    return Site


@pytest.fixture
def start_worker(server, site, unique, tmp_path):
    """Runs an app whose function has the name in `FLOW`, and gives that name."""
    name, workers = unique("flow"), []

    def start(app):
        (tmp_path / "app.py").write_text(app)
        command = [sys.executable, "-m", "dagnats", "worker", "app", "--nats-url", server.nats_url]
        workers.append(subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"FLOW": name}))
        until_sync(lambda: any(each["name"] == name for each in site.get("/workflows")), timeout=60)
        return name

    yield start
    for worker in workers:
        worker.kill()
        worker.wait()


# Not for the session: while Playwright is open, its event loop keeps async tests from running.
@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if not chromium:
        give_up = pytest.fail if os.environ.get("REQUIRE_CHROMIUM") else pytest.skip
        give_up("the console's tests need `chromium` on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a breach of the content policy, or a request to another host."""
    context = browser.new_context()
    context.set_default_timeout(PATIENCE_MS)
    page, faults = context.new_page(), []

    def on_message(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    page.on("console", on_message)
    page.on("pageerror", faults.append)
    page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or faults.append(sent.url))
    yield page
    context.close()
    assert not faults
