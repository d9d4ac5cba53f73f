"""What a caller is told when a resume comes at the wrong time."""

import pytest

from dagnats import Conflict, RunFailed
from tests.support import until
from tests.support.project import LONG_SLEEP


async def test_a_failed_singleton_is_resumed_only_once_its_rival_has_ended(project):
    single = {"singleton": {"mode": "skip"}}
    failed = await project.client.start(await project.register("one", "fragile", **single))
    with pytest.raises(RunFailed):
        await failed.result(timeout=20)
    rival = await project.client.start(await project.register("one", LONG_SLEEP, **single))

    async def is_running():
        return await rival.status() == "running"

    await until(is_running, what="the rival's start")

    with pytest.raises(Conflict, match=f"run {rival.id} holds its singleton lock"):
        await failed.resume()
    await rival.cancel()
    project.broken = False
    await failed.resume()
    assert await failed.result(timeout=20) is None
