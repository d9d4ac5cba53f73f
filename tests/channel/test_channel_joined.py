"""From a workflow step, over HTTP and from a terminal."""

import asyncio
import json

import pytest

import dagnats
from dagnats.channel import to_agent
from tests.support import until

SSE = {"Accept": "text/event-stream"}


@pytest.fixture
def url(server):
    return server.nats_url


@pytest.fixture
async def tasks(run_agent):
    """Those of an agent that asks a question, and ends as the answer says."""
    tasks = []

    async def task(self, msg, handle):
        tasks.append(msg)
        await self.emit(msg["thread_id"], "question", "Which?\n\x1b[2J")
        await handle.ack()

    async def answer(self, msg, handle):
        await self.emit(msg["thread_id"], msg["end"], "the end", msg.get("data"))
        await handle.ack()

    run_agent(task, handle_answer=answer)
    return tasks


def step_worker(url, name):
    worker = dagnats.Worker(url, shutdown_timeout=0)
    worker.task(to_agent(name))
    return worker


async def test_a_step_that_is_delivered_again_follows_the_same_thread(url, api, name, channel, tasks):
    run_id = await api.start(await api.register(name), {"goal": "ship", "type": "mine"})
    async with step_worker(url, name):
        await until(lambda: tasks)
    thread_id = tasks[0]["thread_id"]
    await channel.publish({"type": "answer", "thread_id": thread_id, "end": "complete", "data": {"pr": 7}})
    async with step_worker(url, name):
        assert (await api.ended(run_id))["output"] == {"pr": 7}
    assert tasks == [{"goal": "ship", "type": "task", "thread_id": thread_id}]


async def test_an_error_fails_the_step_and_its_retry_is_a_new_thread(url, api, name, run_agent):
    threads = set()

    async def task(self, msg, handle):
        threads.add(msg["thread_id"])
        await self.emit(msg["thread_id"], "error", "no budget")
        await handle.ack()

    run_agent(task)
    await api.register(name, {"id": "a", "task": name, "retry": {"max_attempts": 1, "initial_delay": "1ms"}})
    async with step_worker(url, name):
        run = await api.ended(await api.start(name))
    assert run["status"] == "failed" and "no budget" in run["error"] and len(threads) == 2


async def test_a_job_is_queued_once_for_one_key(api, bare, name):
    keyed = {"Idempotency-Key": "any text"}
    jobs = await asyncio.gather(
        *(api.post(f"/agents/{name}/jobs", {"n": 1}, headers=keyed) for _ in range(5))
    )
    job_id = jobs[0]["job_id"]
    assert jobs == [{"job_id": job_id, "agent": name, "status": "queued"}] * 5
    assert await api.get(f"/agents/{name}/jobs/{job_id}") == jobs[0]
    assert await api.get(f"/agents/{name}/jobs/{job_id}/events") == []
    assert await bare.count("DCAF_CHANNEL_IN", f"dcaf.channel.in.{name}") == 1


async def test_a_job_is_followed_to_its_end(api, name, channel, tasks):
    job = await api.post(f"/agents/{name}/jobs", {"goal": "ship"})
    path = f"/agents/{name}/jobs/{job['job_id']}"
    async with api.session.get(f"{api.url}{path}/events", headers=SSE) as stream:
        kind, event_id, data = (await stream.content.readuntil(b"\n\n")).decode().split("\n")[:3]
        assert kind == "event: question" and json.loads(data[6:])["message"] == "Which?\n\x1b[2J"
        assert (await api.get(path))["status"] == "waiting"
        await api.post(f"{path}/messages", {"type": "answer", "end": "complete", "data": {"pr": 7}})
        ending = await stream.text()
    assert ending.startswith("event: complete\n")
    assert await api.get(f"{path}/events", headers=SSE | {"Last-Event-ID": event_id[4:]}) == ending
    await channel.emit(job["job_id"], "log")
    job = await api.get(path)
    assert (job["status"], job["event"]["data"]) == ("completed", {"pr": 7})
    assert [each["event_type"] for each in await api.get(f"{path}/events")] == ["question", "complete", "log"]


async def test_bad_requests_about_jobs(api, name):
    jobs = f"/agents/{name}/jobs"
    for status, *request in (
        (404, "GET", f"{jobs}/none"),
        (404, "GET", f"{jobs}/none/events?follow=true"),
        (404, "POST", f"{jobs}/none/messages", {"type": "answer"}),
        (400, "POST", f"{jobs}/none/messages", {"type": "dance"}),
        (404, "GET", f"{jobs}/*"),
        (400, "POST", "/agents/a%20b/jobs", {}),
        (400, "POST", jobs, []),
    ):
        assert (await api.call(*request)).status == status, request
    foreign = await api.call("POST", jobs, {}, headers={"Origin": "http://elsewhere.invalid"})
    assert foreign.status == 403
    described = (await api.get("/openapi.json"))["paths"]["/agents/{agent}/jobs"]["post"]
    assert described["security"] == [{"api_token": []}]


async def test_the_commands(server, name, thread, tasks):
    def cli(*arguments):
        return asyncio.to_thread(server.cli, "channel", *arguments)

    thread_id = (await cli("send", name, '{"n": 1}', "goal=ship")).stdout.strip()
    await thread(thread_id, 1)
    assert tasks == [{"n": 1, "goal": "ship", "type": "task", "thread_id": thread_id}]
    text, lines, _ = await asyncio.gather(
        cli("tail", name, thread_id),
        cli("tail", name, thread_id, "--json"),
        cli("send", name, "--thread", thread_id, "--type", "answer", "end=error"),
    )
    assert text.returncode == 1 and r"Which?\n\x1b[2J" in text.stdout and "the end" in text.stdout
    assert [json.loads(line)["event_type"] for line in lines.stdout.splitlines()] == ["question", "error"]
