"""A plain nats-py client, as a program in another language would be."""

import json

import nats
from nats.js.errors import NotFoundError

from tests.support.waiting import until


class Bare:
    @classmethod
    async def connect(cls, url):
        bare = cls()
        bare.nc = await nats.connect(url, allow_reconnect=False)
        bare.js = bare.nc.jetstream()
        return bare

    async def send(self, subject, body):
        await self.js.publish(subject, body if isinstance(body, bytes) else json.dumps(body).encode())

    async def find(self, stream, subject):
        try:
            return (await self.js.get_last_msg(stream, subject)).data
        except NotFoundError:
            return None

    async def last(self, stream, subject):
        return json.loads(await until(lambda: self.find(stream, subject), what=subject))

    async def count(self, stream, subject):
        return sum(((await self.js.stream_info(stream, subject)).state.subjects or {}).values())

    async def drained(self, stream, consumer):
        async def is_drained():
            info = await self.js.consumer_info(stream, consumer)
            return not (info.num_pending or info.num_ack_pending)

        await until(is_drained, what=f"{consumer} to be drained")

    async def lose(self, stream, consumer, times):
        """Use up deliveries of the next message, as workers that die on it do."""
        pull = await self.js.pull_subscribe_bind(consumer, stream)
        for _ in range(times):
            [message] = await pull.fetch(1, timeout=20)
            await message.nak()
        await pull.unsubscribe()
