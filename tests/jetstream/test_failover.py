"""Leaving a server that is cut off, silent or shutting down."""

import asyncio
import contextlib
import multiprocessing
import signal

import orjson
import pytest

from dagnats.errors import Unavailable
from dagnats.jetstream import api, failover
from dagnats.jetstream import connection as connection_module
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.server_pool import ServerPool
from dagnats.protocol import subjects
from tests.support import NatsServer, free_port, until


class Wire:
    """Carries bytes to a port until it is cut. Then it drops them, and closes nothing."""

    def __init__(self, target):
        self.is_cut, self.port, self._target, self._pumps = False, free_port(), target, []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._link, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for pump in self._pumps:
            pump.cancel()
        await asyncio.gather(*self._pumps, return_exceptions=True)

    async def _link(self, reader, writer):
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
        except OSError:
            writer.close()
            return
        self._pumps += map(
            asyncio.create_task, (self._pump(reader, far_writer), self._pump(far_reader, writer))
        )

    async def _pump(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                if not self.is_cut:
                    writer.write(data)


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as stack:
        yield stack


async def connect(stack, url):
    connection = await Connection.open(NatsOptions(url), "test", connect_timeout=10)
    stack.push_async_callback(connection.close)
    return connection


async def cluster(stack, folder, size, *, jetstream):
    """The servers, and the wire of each pair. They advertise a dead route port, so they find no other way."""
    ports, servers, wires = [free_port() for _ in range(size)], [], {}
    for n, port in enumerate(ports):
        for peer in set(range(size)) - {n}:
            wires[n, peer] = await stack.enter_async_context(Wire(ports[peer]))
        routes = ",".join(f"nats://127.0.0.1:{wire.port}" for pair, wire in wires.items() if pair[0] == n)
        arguments = f"-n s{n} --cluster_name c --cluster nats://127.0.0.1:{port} --routes {routes}"
        arguments += f" --cluster_advertise 127.0.0.1:{free_port()}"
        servers.append(NatsServer(folder / f"s{n}", *arguments.split(), jetstream=jetstream))
        stack.callback(servers[-1].kill)
        await asyncio.to_thread(servers[-1].start)
    return servers, wires


def is_on(connection, server):
    return connection.connected and connection._server.url == server.url


async def test_it_leaves_a_lame_duck_and_new_connections_know_the_other_server(stack, tmp_path):
    (named, other), _ = await cluster(stack, tmp_path, 2, jetstream=False)
    connection = await connect(stack, named.url)
    await until(lambda: connection._pool.others(connection._server))
    named.process.send_signal(signal.SIGUSR2)
    await until(lambda: is_on(connection, other), 8)  # the server itself closes connections after 10 s
    assert is_on(await connect(stack, named.url), other)


async def test_it_leaves_a_link_that_drops_everything(stack, nats_server, monkeypatch):
    monkeypatch.setattr(connection_module, "_TICK", 0.04)
    wires = [await stack.enter_async_context(Wire(nats_server.port)) for _ in range(2)]
    connection = await connect(stack, ",".join(f"127.0.0.1:{wire.port}" for wire in wires))
    left = connection._server
    next(wire for wire in wires if left.url.endswith(str(wire.port))).is_cut = True
    with pytest.raises(Unavailable, match="nothing arrived"):
        await connection.request("anything", timeout=600)
    await until(lambda: connection.connected)
    assert connection._server is not left


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_process_knows_the_servers_that_its_sibling_discovered():
    options = NatsOptions(f"tls://me:secret@nats.example:{free_port()}")
    pool = ServerPool(options)
    sibling = multiprocessing.get_context("fork").Process(
        target=pool.discover, args=(["192.0.2.1:4222", "not/an:address", 7], pool.given[0])
    )
    sibling.start()
    sibling.join()
    (found,) = pool.others(pool.given[0])
    assert (found.url, found.tls_name) == ("tls://me:secret@192.0.2.1:4222", "nats.example")


@pytest.mark.parametrize(
    ("seconds_silent", "has_quorum"), [([], True), ([1, 9], True), ([0, 9], False), ([1, 9, 9, 9], False)]
)
def test_a_leader_needs_to_hear_a_majority(seconds_silent, has_quorum):
    followers = [{"active": seconds * 10**9} for seconds in seconds_silent]
    info = {"cluster": {"leader": "s0", "replicas": followers}}
    assert failover.shows_quorum(orjson.dumps(info)) == has_quorum


@pytest.mark.slow
@pytest.mark.parametrize("role", ["leader", "follower"])
async def test_it_leaves_a_server_that_is_cut_off_but_not_for_one_that_is_no_better(stack, tmp_path, role):
    servers, wires = await cluster(stack, tmp_path, 3, jetstream=True)
    connections = [await connect(stack, server.url) for server in servers]
    moves = []
    for n, connection in enumerate(connections):
        connection.on_reconnect(lambda n=n: moves.append(n))

    async def leader():
        with contextlib.suppress(Unavailable):
            config = {"name": subjects.HISTORY, "num_replicas": 3}
            made = await api.request(connections[0], f"STREAM.CREATE.{subjects.HISTORY}", config, timeout=1)
            return made["cluster"].get("leader")

    lone = (int((await until(leader, 40))[1]) + (role == "follower")) % 3
    for pair, wire in wires.items():
        wire.is_cut = lone in pair
    await until(lambda: moves, 30)
    assert not is_on(connections[lone], servers[lone])

    for wire in wires.values():
        wire.is_cut = True

    def have_all_looked_around():
        return all(
            other.failed_at > cut_at for each in connections for other in each._pool.others(each._server)[:1]
        )

    cut_at = asyncio.get_running_loop().time()
    await until(have_all_looked_around, 40)
    assert moves == [lone]
