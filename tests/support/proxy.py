"""A TCP proxy in front of a real NATS. It holds back chosen messages, so that later ones overtake them."""

import asyncio
import contextlib
from urllib.parse import urlsplit

_WITH_BODY = (b"PUB ", b"HPUB ", b"MSG ", b"HMSG ")


class Valve:
    """One direction. Frames for which `hold` is true wait in `held`."""

    def __init__(self):
        self.hold = lambda frame: False
        self.held, self.passed = [], []

    def release(self):
        self.hold = lambda frame: False
        held, self.held = self.held, []
        for writer, frame in held:
            self.passed.append(frame)
            writer.write(frame)

    async def pump(self, reader, writer):
        with contextlib.suppress(ConnectionError, asyncio.IncompleteReadError), contextlib.closing(writer):
            while frame := await reader.readline():
                if frame.startswith(_WITH_BODY):
                    frame += await reader.readexactly(int(frame.split()[-1]) + 2)
                if self.hold(frame):
                    self.held.append((writer, frame))
                else:
                    self.passed.append(frame)
                    writer.write(frame)


class Proxy:
    def __init__(self, nats_url):
        self.to_server, self.to_client = Valve(), Valve()
        self._target, self._links = urlsplit(nats_url), []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._link, "127.0.0.1", 0)
        self.url = f"nats://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for link in self._links:
            link.cancel()
        await asyncio.gather(*self._links, return_exceptions=True)

    async def _link(self, reader, writer):
        up_reader, up_writer = await asyncio.open_connection(self._target.hostname, self._target.port)
        self._links += [
            asyncio.create_task(self.to_server.pump(reader, up_writer)),
            asyncio.create_task(self.to_client.pump(up_reader, writer)),
        ]
