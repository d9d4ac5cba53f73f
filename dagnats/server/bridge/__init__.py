"""The bridge process: everything that is served over HTTP, and the request-reply API on NATS."""

import socket
import ssl
from dataclasses import dataclass

from dagnats.server.process import Process


@dataclass(frozen=True, repr=False)
class BridgeConfig:
    listener: socket.socket  # bound by the supervisor, and shared by the node's bridges
    tls: ssl.SSLContext | None
    api_token: str | None
    bridge_token: str | None
    read_token: str | None


async def run(process: Process, config: BridgeConfig) -> None:
    from dagnats.server.bridge.server import serve  # only now: the supervisor must not load aiohttp

    await serve(process, config)
