"""A client process, so that it can be of another release: `python -m tests.chaos.client NATS_URL PORT`.

`POST /METHOD` calls that method of `Requests` with the arguments in the body, and answers as a node would.
"""

import contextlib
import logging
import sys

from aiohttp import web

from bench.lab import HOST
from dagnats import Client
from dagnats.errors import Conflict, DagNatsError, Unavailable
from tests.chaos.workflows import APPROVAL, CHAT_TOPIC, HOLDING, Json


class Requests:
    def __init__(self, client: Client) -> None:
        self._client = client

    async def register(self, definition: Json) -> None:
        await self._client.register(definition)

    async def start(self, workflow: str, n: int) -> str:
        return (await self._client.start(workflow, {"n": n}, idempotency_key=str(n))).id

    async def send_event(self, name: str, n: int) -> None:
        await self._client.send_event(name, {"n": n})

    async def cancel(self, run_id: str) -> None:
        with contextlib.suppress(Conflict):  # a try that seemed to fail did not
            await self._client.run(run_id).cancel()

    async def cancel_once_holding(self, run_id: str) -> None:
        if await self._client.run(run_id).state() != HOLDING:
            raise Unavailable("the function holds nothing yet")
        await self.cancel(run_id)

    async def send(self, run_id: str, message: int) -> None:
        with contextlib.suppress(Conflict):  # a try that seemed to fail was the last that the run needed
            await self._client.run(run_id).send(CHAT_TOPIC, message, idempotency_key=str(message))

    async def decide(self, run_id: str, n: int, granted: bool) -> None:
        run = self._client.run(run_id)
        try:
            await (run.approve if granted else run.reject)(APPROVAL, body={"n": n})
        except Conflict as error:
            step = (await run.describe())["steps"].get(APPROVAL, {})
            if step.get("status", "pending") in ("pending", "queued", "running"):
                raise Unavailable("the run has not reached its approval") from error


async def _application(url: str) -> web.Application:
    client = Client(url)
    await client.connect()

    async def call(request: web.Request) -> web.Response:
        method = getattr(Requests(client), request.match_info["method"])
        try:
            return web.json_response({"run_id": await method(**await request.json())})
        except DagNatsError as error:
            return web.Response(status=503 if isinstance(error, Unavailable) else 400, text=repr(error))

    application = web.Application()
    application.router.add_post("/{method}", call)
    return application


if __name__ == "__main__":
    logging.getLogger("dagnats").setLevel(logging.ERROR)  # it meets every fault, and would say so
    web.run_app(_application(sys.argv[1]), host=HOST, port=int(sys.argv[2]))
