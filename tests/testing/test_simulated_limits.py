from dagnats.testing import Simulation


def limited(max_runs, rate):
    step = {"id": "a", "task": "work", "rate_limit": {"limit": rate, "period": "1d"}}
    return {"name": "flow", "steps": [step], "concurrency": {"max_runs": max_runs}}


async def test_a_raised_limit_applies_to_those_who_wait():
    async with Simulation() as sim:
        await sim.register(limited(1, 2))
        for number in range(4):
            await sim.start("flow", number)
        sent = []
        for limits in ((1, 2), (4, 2), (4, 3)):
            await sim.register(limited(*limits))
            await sim.settle()
            sent.append(len(sim.inputs("work")))
    assert sent == [1, 2, 3]
