"""TCP proxies on loopback: every link between two servers, or from a process to a server, has its own."""

import asyncio
import contextlib
import json
import socket
import time
from collections.abc import Iterator, Sequence

import orjson

from bench.cluster import SERVERS
from bench.lab import HOST, Lab, free_port
from tests.chaos.history import Session

_CHUNK = 1 << 16


class Link:
    """From `source` to a port of `server`."""

    def __init__(self, source: str, server: str, target_port: int) -> None:
        self.source, self.server, self.port = source, server, free_port()
        self.url = f"nats://{HOST}:{self.port}"
        self.sessions: list[Session] = []
        self._target_port = target_port
        self._is_cut = False
        self._passes = asyncio.Event()
        self._passes.set()
        self._relays: set[asyncio.Task[None]] = set()

    async def open(self) -> None:
        self._listener = await asyncio.start_server(self._accept, HOST, self.port)

    async def close(self) -> None:
        self._listener.close()
        self._drop_connections()
        await asyncio.gather(*self._relays, return_exceptions=True)

    @contextlib.contextmanager
    def cut(self) -> Iterator[None]:
        """Both ends learn of it at once."""
        self._is_cut = True
        self._drop_connections()
        try:
            yield
        finally:
            self._is_cut = False

    @contextlib.contextmanager
    def black_hole(self) -> Iterator[None]:
        """Nothing passes, not even a close. Afterwards it all arrives, as TCP would send it again."""
        self._passes.clear()
        try:
            yield
        finally:
            self._passes.set()

    def _drop_connections(self) -> None:
        for relay in self._relays:
            relay.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._is_cut:
            writer.close()
            return
        relay = asyncio.create_task(self._relay(reader, writer))
        self._relays.add(relay)
        relay.add_done_callback(self._relays.remove)
        relay.add_done_callback(lambda _: writer.close())

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await self._passes.wait()
        try:
            server_reader, server_writer = await asyncio.open_connection(HOST, self._target_port)
        except OSError:
            return
        with contextlib.closing(server_writer):
            async with asyncio.TaskGroup() as pumps:
                for source, sink in ((reader, server_writer), (server_reader, writer)):
                    on_the_way: asyncio.Queue[bytes] = asyncio.Queue()
                    pumps.create_task(self._receive(source, on_the_way))
                    pumps.create_task(self._deliver(on_the_way, sink))

    async def _receive(self, reader: asyncio.StreamReader, on_the_way: asyncio.Queue[bytes]) -> None:
        """It reads on in a black hole, so as to see when a process leaves."""
        session = None
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                on_the_way.put_nowait(greeting := await reader.readuntil())
                if greeting.startswith(b"CONNECT "):
                    name = orjson.loads(greeting.removeprefix(b"CONNECT ")).get("name", "")
                    self.sessions.append(session := Session(self.source, name, self.server, time.time_ns()))
                while data := await reader.read(_CHUNK):
                    on_the_way.put_nowait(data)
        finally:
            on_the_way.put_nowait(b"")
            if session:
                session.closed_ns = time.time_ns()

    async def _deliver(self, on_the_way: asyncio.Queue[bytes], writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer):
            while True:
                data = await on_the_way.get()
                await self._passes.wait()
                if not data or writer.is_closing():
                    return
                writer.write(data)


class Network:
    """Rewrites the servers' configurations, so that neither they nor `processes` find a way around it."""

    def __init__(self, lab: Lab, processes: Sequence[str]) -> None:
        self.routes: list[Link] = []
        self.client_links: list[Link] = []
        paths = {name: lab.dir / f"{name}.conf" for name in SERVERS}
        configs = {name: json.loads(path.read_text()) for name, path in paths.items()}
        for server, config in configs.items():
            route_port, client_port = _port(config["cluster"]["listen"]), _port(config["listen"])
            self.routes += [Link(peer, server, route_port) for peer in SERVERS if peer != server]
            self.client_links += [Link(process, server, client_port) for process in processes]
        # Servers dial the addresses that their peers gossip. This one is ours, and never listens.
        self._dead_end = free_port()
        for server, config in configs.items():
            cluster = config["cluster"]
            # Its own address too: a new cluster takes its size from the number of routes.
            routes = [f"nats://{cluster['listen']}", *(r.url for r in self.routes if r.source == server)]
            cluster |= {"routes": routes, "advertise": f"{HOST}:{self._dead_end}", "no_advertise": True}
            paths[server].write_text(json.dumps(config, indent=2))

    async def open(self, cleanup: contextlib.AsyncExitStack) -> None:
        cleanup.enter_context(socket.socket()).bind((HOST, self._dead_end))
        for link in (*self.routes, *self.client_links):
            await link.open()
            cleanup.push_async_callback(link.close)

    def url(self, process: str) -> str:
        return ",".join(link.url for link in self.client_links if link.source == process)

    def routes_of(self, *servers: str) -> list[Link]:
        """All those of one server, or those between two."""
        return [link for link in self.routes if {link.source, link.server} >= set(servers)]

    @property
    def sessions(self) -> list[Session]:
        return [session for link in self.client_links for session in link.sessions]


def _port(address: str) -> int:
    return int(address.rpartition(":")[2])
