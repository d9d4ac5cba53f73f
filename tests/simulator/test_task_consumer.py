"""The simulated consumer of tasks answers as a real server's does."""

import asyncio
import random

import orjson

from dagnats.jetstream import api
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.message import delivery_of
from dagnats.jetstream.puller import ACK, IN_PROGRESS, NAK, nak_after
from dagnats.protocol import subjects
from dagnats.protocol.times import HOUR, MILLISECOND
from dagnats.store.layout import Layout
from tests.simulator.dice import Dice
from tests.simulator.loop import VirtualLoop
from tests.simulator.network import Link
from tests.simulator.server import Server


async def observe(connection):
    """What a client sees of tasks that it takes, gives back, deletes and acks."""
    seen, inbox, arrivals = [], connection.new_inbox(), asyncio.Queue()
    connection.subscribe(inbox, arrivals.put_nowait)

    async def pull(name, batch, expires=HOUR):
        request = {"batch": batch, "max_bytes": 1 << 20, "expires": expires}
        connection.publish(f"$JS.API.CONSUMER.MSG.NEXT.{subjects.TASKS}.{name}", orjson.dumps(request), inbox)
        taken = []
        while (message := await arrivals.get()).reply:
            taken.append(message)
            seen.append((message.data, delivery_of(message).stream_seq, delivery_of(message).count))
        seen.append((message.status, message.status_text, message.header("Nats-Pending-Messages")))
        return taken

    for name, ack_wait in (("slow", HOUR), ("quick", 50 * MILLISECOND)):
        config = {"filter_subject": subjects.task(name, ">"), "ack_wait": ack_wait}
        await ensure_consumer(connection, subjects.TASKS, name, **config)
    for number, name in enumerate(["slow"] * 5 + ["quick"]):
        await connection.request(subjects.task(name, "run"), b"%d" % number)
    await api.remove_message(connection, subjects.TASKS, 2)

    first, second, third = await pull("slow", 3)
    info = await api.request(connection, f"CONSUMER.INFO.{subjects.TASKS}.slow")
    seen.append(info["delivered"]["stream_seq"])
    for message, answer in ((first, IN_PROGRESS), (second, NAK), (third, nak_after(HOUR))):
        await connection.request(message.reply, answer)
    await pull("slow", 2)  # what was given back comes before what is new
    await pull("slow", 2, expires=20 * MILLISECOND)

    [unanswered] = await pull("quick", 1)
    await pull("quick", 1)
    await connection.request(unanswered.reply, ACK)  # that of an earlier delivery counts too
    while await api.get_message(connection, subjects.TASKS, seq=6):
        await asyncio.sleep(0.005)
    return seen


def observe_the_simulation():
    async def main():
        dice = Dice(random.Random(0))
        server = Server(asyncio.get_running_loop(), dice, Layout(1, 1), max_payload=1 << 20)
        link = Link(server, dice, "client")
        await link.connect()
        async with asyncio.timeout(60):
            return await observe(link)

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main())


async def test_tasks_are_delivered_as_by_a_real_server(store):
    assert await asyncio.to_thread(observe_the_simulation) == await observe(store.connection)
