import asyncio
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.manual.pages import ROOT
from tests.support.servers import free_port, is_listening
from tests.support.waiting import until


@pytest.mark.slow
async def test_reports_are_served_under_gunicorn_with_preload(server, session):
    port = free_port()
    environment = {**os.environ, "DAGNATS_NATS_URL": server.nats_url}
    site = f"http://127.0.0.1:{port}"
    gunicorn = f"gunicorn --preload --workers 2 --threads 4 --bind 127.0.0.1:{port} flask_app:app"

    async def order(text, key):
        async with session.post(f"{site}/reports", data=text, headers={"Idempotency-Key": key}) as answer:
            assert answer.status == 202
            return answer.headers["Location"]

    async def report(location):
        async with session.get(site + location) as answer:
            return answer.status != 202 and (answer.status, await answer.json())

    async def count(words):
        location = await order("a " * words + "B", f"key-{words}")
        assert await order("other", f"key-{words}") == location
        return await until(lambda: report(location))

    with ExitStack() as stack:
        programs = []
        for command in (gunicorn, "dagnats worker flask_app:worker"):
            program = subprocess.Popen(
                [sys.executable, "-m", *command.split()], cwd=ROOT / "examples", env=environment
            )
            programs.append(stack.enter_context(program))
            stack.callback(program.terminate)
        await until(lambda: is_listening(port), 60)
        assert await asyncio.gather(*map(count, range(2, 22))) == [
            (200, {"words": words + 1, "most_common": ["a", "b"]}) for words in range(2, 22)
        ]
        assert await report("/reports/nothing") == (404, {"status": "unknown"})
        await session.close()
    assert [program.returncode for program in programs] == [0, 0]
