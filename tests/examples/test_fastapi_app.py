import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from tests.manual.pages import ROOT
from tests.server.console.conftest import browser, page  # noqa: F401
from tests.support.servers import free_port, is_listening


@pytest.mark.slow
def test_a_reloaded_page_shows_the_answer_from_its_first_word(server, page):  # noqa: F811
    port, words = free_port(), [f"w{number}" for number in range(60)]
    site, environment = f"http://127.0.0.1:{port}", {**os.environ, "DAGNATS_NATS_URL": server.nats_url}
    with ExitStack() as stack:
        for command in (f"uvicorn --port {port} fastapi_app:app", "dagnats worker fastapi_app:worker"):
            program = subprocess.Popen(
                [sys.executable, "-m", *command.split()], cwd=ROOT / "examples", env=environment
            )
            stack.enter_context(program)
            stack.callback(program.terminate)
        while not is_listening(port):
            time.sleep(0.05)
        page.goto(site)
        page.get_by_label("Question").fill(" ".join(reversed(words)))
        page.get_by_role("button").click()
        answer, status, start = page.locator("#answer"), page.get_by_role("status"), re.compile("^w0 w1 w2 ")
        expect(answer).to_have_text(start)
        program.send_signal(signal.SIGSTOP)  # so that the new page can only have these words from a replay
        try:
            page.reload()
            expect(answer).to_have_text(start)
            expect(status).to_have_text("Writing")
        finally:
            program.send_signal(signal.SIGCONT)
        expect(status).to_have_text("Done")
        expect(answer).to_have_text(" ".join(words))

        address = page.url.replace("#", "answers/")
        rest = page.request.get(address, headers={"Last-Event-ID": "60"}).text()
        assert rest.startswith('id: 61\ndata: "w59 "\n\nevent: done\n')
        page.goto(f"{site}/#nothing")
        expect(status).to_have_text("Failed")
