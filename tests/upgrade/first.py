"""Running the first release's code from a test."""

import asyncio
import contextlib
from asyncio.subprocess import PIPE
from pathlib import Path

APP = Path(__file__).with_name("first_app.py")


async def run_script(first, *arguments):
    process = await asyncio.create_subprocess_exec(*first.python, *arguments, stdout=PIPE, stderr=PIPE)
    try:
        output, errors = await asyncio.wait_for(process.communicate(), 90)
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
    assert process.returncode == 0, errors.decode()
    return output.decode()


@contextlib.asynccontextmanager
async def running(first, *arguments):
    process = await asyncio.create_subprocess_exec(*first.python, *arguments, stdin=PIPE, stdout=PIPE)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
