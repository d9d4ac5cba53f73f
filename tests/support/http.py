"""Calling a server's HTTP API."""

import json
from typing import Any, NamedTuple


class Answer(NamedTuple):
    status: int
    body: Any  # decoded, if it is JSON
    headers: Any


class Api:
    def __init__(self, session, url):
        self.session, self.url = session, url

    async def call(self, method, path, body=None, **options):
        async with self.session.request(method, self.url + path, json=body, **options) as response:
            text = await response.text()
        is_json = response.content_type == "application/json"
        return Answer(response.status, json.loads(text) if is_json else text, response.headers)

    async def get(self, path, **options):
        return await self._succeed("GET", path, None, **options)

    async def post(self, path, body=None, **options):
        return await self._succeed("POST", path, body, **options)

    async def _succeed(self, *arguments, **options):
        answer = await self.call(*arguments, **options)
        assert answer.status < 300, answer
        return answer.body

    async def register(self, name, *steps, **fields):
        """By default one step `a`, whose task type is the workflow's name."""
        await self.post("/workflows", {"name": name, "steps": steps or [{"id": "a", "task": name}], **fields})
        return name

    async def start(self, workflow, input=None, **options):
        return (await self.post("/runs", {"workflow": workflow, "input": input}, **options))["run_id"]

    async def ended(self, run_id):
        return await self.get(f"/runs/{run_id}?wait=40s&outputs=json")

    async def take(self, task_type):
        [task] = await self.post("/v1/tasks/poll", {"task_types": [task_type], "timeout_ms": 40_000})
        return task

    async def resolve(self, task, action, **fields):
        return await self.post(f"/v1/tasks/{task['task_id']}/resolve", {"action": action, **fields})


async def frames(response):
    text = await response.text()
    return [dict(line.split(": ", 1) for line in frame.splitlines()) for frame in text.split("\n\n")[:-1]]
