import subprocess
import sys

import pytest

from dagnats.testing import Simulation
from tests.manual.pages import ROOT


async def test_a_chat_keeps_its_messages_and_state_over_a_restart(load):
    example = load("chat.py")
    said = [f"word{number}" for number in range(example.EXCHANGES_PER_RESTART + 2)]
    async with Simulation(example.worker) as sim:
        run = await sim.start(example.chat, example.Conversation())
        for text in said:
            await run.send("user", text)
        state = await run.state(type=example.Conversation)
        assert [exchange.said for exchange in state.recent] == said[-example.KEPT_EXCHANGES :]
        assert [event.type async for event in run.events()].count("function.restarted") == 1
        await sim.advance("29d")
        assert await run.status() == "running"
        assert await run.result() == len(said)


@pytest.mark.slow
def test_a_chat_goes_on_in_another_process(server):
    def talk(typed, *arguments):
        command = [sys.executable, ROOT / "examples/chat.py", *arguments]
        environment = server.env | {"DAGNATS_NATS_URL": server.nats_url}
        return subprocess.check_output(command, input=typed, env=environment, text=True).splitlines()

    way_back, first = talk("my lamp is broken\n")
    assert first == "That is new to me."
    later = talk("which lamp\nbye\n", way_back.split()[-1])
    assert later == [way_back, "Earlier you said: my lamp is broken", "Exchanges: 2"]
