import asyncio
import re
from pathlib import Path

import aiohttp
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from dagnats.server.telemetry.counters import MAX_WORKFLOWS, Counters
from dagnats.server.telemetry.families import Family, prometheus_text
from dagnats.server.telemetry.readings import Batch, StoredCounters
from tests.support import until
from tests.support.http import Api


async def scrape(api):
    """A function that sums the samples of a metric that have these labels."""
    families = text_string_to_metric_families(await api.get("/metrics"))
    samples = [sample for family in families for sample in family.samples]
    return lambda name, **labels: sum(
        each.value
        for each in samples
        if each.name == f"dagnats_{name}" and labels.items() <= each.labels.items()
    )


async def scrape_when(api, condition):
    async def probe():
        value = await scrape(api)
        return condition(value) and value

    return await until(probe)


async def test_runs_steps_failures_timers_and_queues_are_counted(make_server, session):
    api = Api(session, make_server().start().http)
    retry = {"max_attempts": 1, "initial_delay": "10ms"}
    await api.register("flaky", {"id": "a", "task": "flaky", "retry": retry})
    await api.register("each", {"id": "a", "type": "map", "task": "each"})
    await api.register("nap", {"id": "a", "type": "sleep", "config": {"duration": "1200ms"}})
    await api.register("idle")
    nap, failing, mapping = await api.start("nap"), await api.start("flaky"), await api.start("each", [1, 2])
    cancelled, _ = await api.start("idle"), await api.start("idle")
    for _ in range(2):
        await api.resolve(await api.take("flaky"), "fail", error="no")
        await api.resolve(await api.take("each"), "complete", output=1)
    await api.post(f"/runs/{cancelled}/cancel")
    for run_id in (nap, failing, mapping, cancelled):
        await api.ended(run_id)

    value = await scrape_when(
        api,
        lambda value: (
            (value("runs_ended_total"), value("tasks_waiting"), value("dead_letters_total")) == (4, 1, 1)
        ),
    )

    assert (value("runs_started_total"), value("runs_started_total", workflow="idle")) == (5, 2)
    for workflow, status in [("flaky", "failed"), ("nap", "completed"), ("idle", "cancelled")]:
        assert value("runs_ended_total", workflow=workflow, status=status) == 1
    assert value("attempts_failed_total") == 2
    assert value("steps_ended_total", status="failed") == 1
    assert value("steps_ended_total", workflow="each", status="completed") == 3
    for histogram in ("run_duration_seconds", "step_duration_seconds"):
        assert value(f"{histogram}_bucket", workflow="nap", le="1.0") == 0
        assert value(f"{histogram}_bucket", workflow="nap", le="300.0") == 1
        assert 1.2 <= value(f"{histogram}_sum", workflow="nap") < 300
    assert value("timer_lateness_seconds_count") == 2
    assert value("tasks_waiting", queue="idle") == 1
    assert (value("processes", role="orchestrator"), value("process_up")) == (2, 4)
    assert value("process_resident_memory_bytes", role="timer") > 1 << 20


@pytest.mark.slow
async def test_counters_outlast_their_processes_and_count_nothing_twice(make_server):
    server = make_server(orchestrators=1, bridges=2, api_token="t" * 32).start()
    closing = aiohttp.TCPConnector(force_close=True)
    async with aiohttp.ClientSession(
        connector=closing, headers={"Authorization": "Bearer " + "t" * 32}
    ) as http:
        api = Api(http, server.http)
        assert (await api.call("GET", "/metrics", headers={"Authorization": "Bearer no"})).status == 401
        await api.register("work")
        runs = [await api.start("work") for _ in range(8)]
        await scrape_when(api, lambda value: value("runs_started_total") == 8)
        [pid] = [p["pid"] for p in (await api.get("/shards"))["processes"] if p["role"] == "orchestrator"]
        [orchestrator] = [process for process in server.family() if process.pid == pid]

        orchestrator.suspend()
        value = await scrape(api)
        assert (value("runs_started_total"), value("shards_unowned")) == (8, 16)
        assert value("process_up", role="orchestrator") == 0

        orchestrator.kill()
        await scrape_when(api, lambda value: value("shards_unowned") == 0)
        for _ in runs:
            await api.resolve(await api.take("work"), "complete", output=1)
            for value in await asyncio.gather(*(scrape(api) for _ in range(3))):
                assert value("runs_started_total") == 8
        value = await scrape_when(api, lambda value: value("runs_ended_total") == 8)
        assert (value("runs_started_total"), value("steps_ended_total")) == (8, 8)

        await api.start("work")
        await api.take("work")
        server.stop()
        server.start()
        assert (await scrape(api))("runs_started_total") == 9


def batch_of(batch_id, *workflows):
    tally = Counters()
    for name in workflows:
        tally.of(name).runs_started += 1
    return Batch(batch_id, tally)


def test_a_batch_that_is_offered_again_is_booked_once():
    stored_counters = StoredCounters()
    for batch_id in ("1", "1", "2"):
        stored_counters.add_once("slot", batch_of(batch_id, "w"))
    assert stored_counters.totals.workflows["w"].runs_started == 2


def test_workflows_past_the_limit_share_a_label_until_an_idle_one_makes_room():
    stored_counters = StoredCounters()
    stored_counters.add_once("slot", batch_of("1", *(f"w{n}" for n in range(MAX_WORKFLOWS + 5))))
    stored_counters.add_once("slot", batch_of("2", "late"))
    assert len(stored_counters.totals.workflows) == MAX_WORKFLOWS + 1
    assert stored_counters.totals.workflows["(other)"].runs_started == 6

    stored_counters.active_at["w7"] = 0
    stored_counters.add_once("slot", batch_of("3", "late"))
    assert stored_counters.totals.workflows.keys() & {"w7", "late"} == {"late"}


def test_a_label_stays_text():
    node = 'a"b\\c\nd} 1'
    [family] = text_string_to_metric_families(
        prometheus_text([Family("m", "gauge", "M.", [({"node": node}, 2)])])
    )
    assert [(sample.labels, sample.value) for sample in family.samples] == [({"node": node}, 2)]


async def test_the_example_alerts_and_the_manual_name_real_metrics(api):
    root = Path(__file__).parents[3]
    served = set(re.findall(r"^# TYPE (\w+)", await api.get("/metrics"), re.MULTILINE))
    [group] = yaml.safe_load((root / "deploy/prometheus/alerts.yml").read_text())["groups"]
    used = {name for rule in group["rules"] for name in re.findall(r"dagnats_\w+", rule["expr"])}
    manual = (root / "docs/telemetry.md").read_text()

    assert served >= {name.removesuffix("_bucket") for name in used} != set()
    assert [name for name in served if f"`{name.removeprefix('dagnats_')}`" not in manual] == []
