import subprocess
import sys

import pytest

from dagnats.errors import InvalidInput, TooLarge, Unavailable
from dagnats.jetstream.connection import Connection, NatsOptions, NoResponders
from dagnats.jetstream.message import header_lines
from tests.support import free_port, until


@pytest.fixture
async def connection(nats_server):
    connection = await Connection.open(NatsOptions(nats_server.url), "test", connect_timeout=10)
    yield connection
    await connection.close()


async def test_messages_of_any_size_arrive_whole_and_in_order(connection):
    received = []
    connection.subscribe("a.*", received.append)
    bodies = [b"", b"\r\nMSG a.b 1 0\r\n", bytes(range(256)) * 3000, *(b"%d" % n for n in range(2000))]
    for body in bodies:
        connection.publish("a.b", body, "answer", header_lines({"Note": "žluť\r\nOther: 1"}))
    await connection.flush()
    assert [message.data for message in received] == bodies
    assert (received[0].reply, received[0].headers) == ("answer", {"Note": "žluť  Other: 1"})


async def test_headers_count_towards_the_size_limit(connection):
    received = []
    connection.subscribe("a", received.append)
    headers = header_lines({"Note": "é" * 100})
    capacity = connection.max_payload - len(f"NATS/1.0\r\n{headers}\r\n".encode())
    with pytest.raises(TooLarge):
        connection.publish("a", b"x" * (capacity + 1), headers=headers)
    connection.publish("a", b"x" * capacity, headers=headers)
    await connection.flush()
    assert [len(message.data) for message in received] == [capacity]


async def test_a_failing_subscriber_does_not_stop_the_others(connection):
    received = []
    connection.subscribe("a", lambda _: 1 / 0)
    connection.subscribe("a", received.append)
    connection.publish("a")
    await connection.flush()
    assert len(received) == 1


async def test_a_request_fails_when_nobody_listens_or_answers(connection):
    with pytest.raises(NoResponders):
        await connection.request("nobody")
    connection.subscribe("mute", lambda _: None)
    with pytest.raises(Unavailable, match="did not answer"):
        await connection.request("mute", timeout=0.05)


async def test_subscriptions_survive_a_restart_of_the_server(connection, nats_server):
    reconnects = []
    connection.subscribe("echo", lambda message: connection.publish(message.reply, message.data))
    connection.subscribe("gone", lambda _: None).cancel()
    connection.on_reconnect(lambda: reconnects.append(True))
    nats_server.kill()
    await until(lambda: not connection.connected)
    with pytest.raises(Unavailable, match="not connected"):
        await connection.request("echo")
    nats_server.start()
    await until(lambda: reconnects)
    assert (await connection.request("echo", b"again")).data == b"again"
    with pytest.raises(NoResponders):
        await connection.request("gone")


async def test_it_connects_again_after_the_server_reports_an_error(connection):
    reconnects = []
    connection.on_reconnect(lambda: reconnects.append(True))
    connection.publish("not one subject")
    await until(lambda: reconnects)
    await connection.flush()


@pytest.mark.parametrize("login", ["me:hunter2", "hunter2", "me:hun,ter2", "me:hun/ter2", "me:h@unter2"])
async def test_errors_name_the_server_but_not_its_credentials(login):
    options = NatsOptions(f"nats://{login}@127.0.0.1:{free_port()}", token="hunter2")
    with pytest.raises((Unavailable, InvalidInput), match=r"nats://127\.0\.0\.1") as caught:
        await Connection.open(options, "test", connect_timeout=0)
    assert "ter2" not in f"{caught.value} {options}"


def test_importing_the_store_does_not_load_aiohttp():
    code = "import sys, dagnats.store.store; sys.exit('aiohttp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
