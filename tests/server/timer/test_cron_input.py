import json
import time

from dagnats.client.services import Services
from dagnats.protocol import wire
from dagnats.protocol.times import HOUR, format_time
from dagnats.server.timer.triggers import fire_triggers
from dagnats.store.triggers import last_tick_key


async def test_ticks_that_are_owed_survive_a_change_of_input_and_carry_it(store, run_service, logged):
    services, cron = Services(store), {"expression": "@hourly", "backfill": True, "input": "old"}
    steps, triggers = [{"id": "a", "task": "a"}], [{"id": "t", "cron": cron}]
    await services.workflows.register({"name": "w", "steps": steps, "triggers": triggers})
    since = format_time(time.time_ns() - 2 * HOUR)
    await store.bucket("trigger_state").put(last_tick_key("t"), since.encode())
    await services.triggers.update("t", {"cron": {"input": {"Region": "EU"}}})
    async with run_service(fire_triggers):
        starts = [wire.decode(wire.START, event.payload) for event in await logged(2)]
    assert [json.loads(bytes(start.input))["data"] for start in starts[:2]] == [{"Region": "EU"}] * 2
