"""A connection with nothing to say is kept up from both ends."""

import contextlib

from dagnats.jetstream import connection as connection_module
from dagnats.jetstream.connection import Connection, NatsOptions
from tests.support import NatsServer, until
from tests.support.proxy import Proxy


@contextlib.asynccontextmanager
async def frames_sent_to(server):
    async with Proxy(server.url) as proxy:
        connection = await Connection.open(NatsOptions(proxy.url), "test", connect_timeout=10)
        try:
            proxy.to_server.passed.clear()
            yield proxy.to_server.passed
        finally:
            await connection.close()


async def test_each_answer_starts_the_count_of_silence_anew(nats_server, monkeypatch):
    monkeypatch.setattr(connection_module, "_TICK", 0.005)
    monkeypatch.setattr(connection_module, "_TICKS_TO_GIVE_UP", 1_000_000)
    async with frames_sent_to(nats_server) as frames:
        await until(lambda: frames.count(b"PING\r\n") >= 3)


async def test_a_silent_connection_is_reset_so_that_nothing_more_is_sent(nats_server, monkeypatch):
    monkeypatch.setattr(connection_module, "_TICK", 0.005)
    async with Proxy(nats_server.url) as proxy:
        readers, pump = [], proxy.to_server.pump
        proxy.to_server.pump = lambda reader, writer: readers.append(reader) or pump(reader, writer)
        connection = await Connection.open(NatsOptions(proxy.url), "test", connect_timeout=10)
        try:
            proxy.to_client.hold, reader = lambda frame: True, readers[-1]
            await until(lambda: reader.exception() or reader.at_eof())
            assert isinstance(reader.exception(), ConnectionResetError)
        finally:
            await connection.close()


async def test_the_servers_pings_are_answered(tmp_path):
    (tmp_path / "conf").write_text('ping_interval: "50ms"\nping_max: 1000')
    server = NatsServer(tmp_path, "-c", str(tmp_path / "conf"), jetstream=False).start()
    try:
        async with frames_sent_to(server) as frames:
            await until(lambda: b"PONG\r\n" in frames)
    finally:
        server.kill()
