"""Waiting for the answer of a run that an HTTP request started. It is pushed, and is in the log as well."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

import msgspec

from dagnats.core.state import COMPLETED, Run
from dagnats.core.steps.responses import response_of
from dagnats.definition.model import RESPOND
from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.message import Message
from dagnats.protocol import subjects, wire
from dagnats.store.runs import Runs

_POLL_SECONDS_MIN, _POLL_SECONDS_MAX = 1.0, 10.0
_RESPONSE = msgspec.json.Decoder(wire.HttpResponse)


async def answer_of(
    connection: Connection, runs: Runs, run_id: str, start: Callable[[], Awaitable[None]], *, is_new: bool
) -> wire.HttpResponse | Run:
    """Call `start`, and return the run's first response, or the run if it ends without one.

    Raises Unreadable if what is pushed is no response.
    """
    pushed: list[bytes] = []
    woken = asyncio.Event()

    def on_response(message: Message) -> None:
        pushed.append(message.data)
        woken.set()

    subscriptions = [
        connection.subscribe(subjects.http_response(run_id), on_response),
        connection.subscribe(subjects.run_ended("*", run_id), lambda _: woken.set()),
    ]
    try:
        await start()
        pause = _POLL_SECONDS_MIN if is_new else 0.0
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await woken.wait()
            woken.clear()
            if pushed:
                return wire.decode(_RESPONSE, pushed[0])
            with contextlib.suppress(Unavailable):
                if (run := await runs.load(run_id)) and (answer := _answer_in(run)):
                    return answer
            pause = min(max(2 * pause, _POLL_SECONDS_MIN), _POLL_SECONDS_MAX)
    finally:
        for subscription in subscriptions:
            subscription.cancel()


def _answer_in(run: Run) -> wire.HttpResponse | Run | None:
    given = [
        (state, node.step.config)
        for step_id, state in run.steps.items()
        if state.status == COMPLETED and (node := run.graph.nodes.get(step_id)) and node.step.type == RESPOND
    ]
    if given:
        state, config = min(given, key=lambda each: each[0].ended_ns)
        return response_of(config, state.output)
    return run if run.finished else None
