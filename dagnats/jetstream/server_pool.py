"""The servers of one NATS, given and discovered, and what this process knows of their health."""

import functools
import ipaddress
import math
import mmap
import random
import re
import time
import zlib
from dataclasses import dataclass
from urllib.parse import urlsplit

from dagnats.jetstream.options import NatsOptions, server_urls

_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]{2,45}\]|[\w.-]{1,253}):\d{1,5}", re.ASCII)
_DISCOVERED_SERVERS_MAX = 32
_AVOID_SECONDS = 300.0
_PREFER_SECONDS = 10.0

# Forks share this memory, so a process that the supervisor starts again knows the discovered servers.
_SLOTS, _SLOT_BYTES = 16, 16 << 10
_shared = mmap.mmap(-1, _SLOTS * _SLOT_BYTES)


@dataclass(eq=False, repr=False)
class Server:
    url: str  # with any credentials
    tls_name: str | None = None
    failed_at: float = -math.inf
    chosen_at: float = -math.inf  # as the one to move to
    cut_off_at: float = -math.inf
    probe_at: float = -math.inf  # when its next probe is due, by whichever connection is first

    @property
    def address(self) -> str:
        return urlsplit(self.url).netloc.rpartition("@")[2]


class ServerPool:
    def __init__(self, options: NatsOptions) -> None:
        self.given = [Server(url) for url in server_urls(options)]
        # A server that is cut off stops naming its peers, so those that were named once are kept.
        self._discovered: dict[str, Server] = {}  # the latest last
        self._key = zlib.crc32(options.url.encode(errors="replace"))
        self._offset = self._key % _SLOTS * _SLOT_BYTES

    def in_order(self, *, given_first: bool = False) -> list[Server]:
        """At random, to spread the load, but those that failed lately come last."""
        if not self._discovered:
            self._add(self._read_shared(), self.given[0])
        now = time.monotonic()

        def rank(server: Server) -> tuple[bool, float, bool, bool, float]:
            return (
                now - server.cut_off_at < _AVOID_SECONDS,
                server.failed_at if now - server.failed_at < _AVOID_SECONDS else -math.inf,
                now - server.chosen_at > _PREFER_SECONDS,
                given_first and server not in self.given,
                random.random(),
            )

        return sorted([*self.given, *self._discovered.values()], key=rank)

    def others(self, server: Server) -> list[Server]:
        return [each for each in self.in_order() if each is not server]

    def avoid(self, server: Server) -> None:
        server.failed_at = time.monotonic()

    def prefer(self, server: Server) -> None:
        server.failed_at = server.cut_off_at = -math.inf
        server.chosen_at = time.monotonic()

    def discover(self, addresses: list[object], source: Server) -> None:
        self._add([each for each in addresses if isinstance(each, str)], source)
        text = " ".join(self._discovered).encode()
        record = b"%d %b\n" % (zlib.crc32(text, self._key), text)
        _shared[self._offset : self._offset + len(record)] = record

    def _read_shared(self) -> list[str]:
        """The checksum tells a record of another NATS, or one that two processes wrote at once."""
        record = _shared[self._offset : self._offset + _SLOT_BYTES].partition(b"\n")[0]
        checksum, _, text = record.partition(b" ")
        return text.decode().split() if checksum == b"%d" % zlib.crc32(text, self._key) else []

    def _add(self, addresses: list[str], source: Server) -> None:
        parts = urlsplit(source.url)
        login = "".join(parts.netloc.rpartition("@")[:2])
        given = {server.address for server in self.given}
        for address in addresses:
            if _ADDRESS.fullmatch(address) and address not in given:
                # A certificate seldom names addresses, so it is checked against the name that was given.
                name = (source.tls_name or parts.hostname) if _is_numeric(address) else None
                known = self._discovered.pop(address, None)
                self._discovered[address] = known or Server(f"{parts.scheme}://{login}{address}", name)
        for address in list(self._discovered)[:-_DISCOVERED_SERVERS_MAX]:
            del self._discovered[address]


@functools.lru_cache(maxsize=64)
def pool_of(options: NatsOptions) -> ServerPool:
    """One for all connections of this process."""
    return ServerPool(options)


def _is_numeric(address: str) -> bool:
    try:
        ipaddress.ip_address(address.rpartition(":")[0].strip("[]"))
    except ValueError:
        return False
    return True
