"""A client and a worker with a few handlers, as a user would have them."""

import asyncio

from dagnats import Client, PermanentError, TaskContext, Worker


class Project:
    """`echo` returns its input, `fragile` fails while `broken`, and `listen` streams until a signal."""

    def __init__(self, nats_url, unique):
        self.client, self.worker = Client(nats_url), Worker(nats_url, shutdown_timeout=0)
        self.unique, self.broken, self.calls = unique, True, []
        for handler in (self.echo, self.fragile, self.listen):
            self.worker.task(unique(handler.__name__))(handler)

    async def __aenter__(self):
        await self.client.connect()
        await self.worker.__aenter__()
        return self

    async def __aexit__(self, *_):
        await self.worker.__aexit__()
        await self.client.close()

    async def echo(self, value, ctx: TaskContext):
        self.calls.append((ctx.run_id, ctx.step_id))
        return value

    async def fragile(self, value):
        if self.broken:
            raise PermanentError("out of \x1b[31mpaper")
        return value

    async def listen(self, _, ctx: TaskContext):
        signal = asyncio.ensure_future(ctx.wait_signal("go"))
        try:
            while not signal.done():
                await ctx.stream("waiting")
                await asyncio.wait([signal], timeout=0.02)
        finally:
            signal.cancel()
        await ctx.stream({"heard": signal.result()})
        return signal.result()

    def chain(self, name, *steps, **fields):
        """A definition. A step is the name of a handler, or a dict; their ids are s0, s1 and so on."""
        listed = [
            {"id": f"s{index}", "depends_on": [f"s{index - 1}"] if index else []}
            | ({"task": self.unique(step)} if isinstance(step, str) else step)
            for index, step in enumerate(steps)
        ]
        return {"name": self.unique(name), "steps": listed, **fields}

    async def register(self, name, *steps, **fields):
        return await self.client.register(self.chain(name, *steps, **fields))


APPROVAL = {"type": "approval", "config": {"subject": "reviews", "timeout": "1h"}}
LONG_SLEEP = {"type": "sleep", "config": {"duration": "1h"}}


def wait_for(event):
    match = {"left": "id", "op": "eq", "right": "input.id"}
    return {"type": "wait_for_event", "config": {"event": event, "match": match, "timeout": "1h"}}
