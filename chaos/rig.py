"""The processes under test: three NATS servers, two nodes and their workers, all on loopback."""

import contextlib
import ctypes
import signal
import sys
from collections.abc import Mapping, Sequence

import aiohttp
import psutil

from bench.cluster import SERVERS, Cluster
from bench.lab import HOST, Lab, free_port
from chaos.workflows import FLOWS, TASK_TYPES
from dagnats import Client
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.store import resources
from dagnats.store.options import NatsOptions
from dagnats.store.store import Store

NODES = ("node-1", "node-2")
WORKERS = ("worker-1", "worker-2", "http-worker-1", "http-worker-2")
_SHARDS = 4
# A third of the default, so that the tasks of a killed worker do not set the length of the run.
_ACK_WAIT = 10 * SECOND
_PR_SET_PDEATHSIG = 1
_libc = ctypes.CDLL(None)


def _die_with_parent() -> None:
    """For when this process is killed too hard to clean up."""
    if sys.platform == "linux":
        _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Rig:
    """The second node's clock is off by `clock_error` seconds."""

    client: Client
    store: Store

    def __init__(self, lab: Lab, http: aiohttp.ClientSession, clock_error: int) -> None:
        self.lab, self.http = lab, http
        self.cluster = Cluster(lab, fsync="2m")
        self.running: dict[str, psutil.Popen] = {}
        addresses = [f"{HOST}:{free_port()}" for _ in NODES]
        self.http_urls = [f"http://{address}" for address in addresses]
        self._commands: dict[str, Sequence[object]] = {name: Cluster.command(name) for name in SERVERS}
        for name, address, error in zip(NODES, addresses, (0, clock_error), strict=True):
            settings: Mapping[str, object] = {
                "nats-url": self.cluster.url,
                "replicas": len(SERVERS),
                "shards": _SHARDS,
                "orchestrators": 1,
                "node-name": name,
                "data-dir": lab.dir / name,
                "http-addr": address,
            }
            flags = [f"--{key}={value}" for key, value in settings.items()]
            self._commands[name] = [sys.executable, "-m", "chaos.wrong_clock", error, "serve", *flags]
        for name, url in zip(WORKERS, [self.cluster.url] * 2 + self.http_urls, strict=True):
            self._commands[name] = [sys.executable, "-m", "chaos.worker", url]

    def start(self, name: str) -> None:
        self.running[name] = self.lab.spawn(name, *self._commands[name], preexec_fn=_die_with_parent)

    def kill(self, name: str) -> None:
        """With its children."""
        self.lab.stop(self.running.pop(name), signal.SIGKILL)

    async def set_up(self, cleanup: contextlib.AsyncExitStack) -> None:
        for name in SERVERS:
            self.start(name)
        await self.lab.until(self.cluster.is_healthy, "the NATS cluster", pause=0.2)
        for name in NODES:
            self.start(name)
        await self.lab.until(self.nodes_are_ready, "the nodes", pause=0.2)
        self.store = await Store.open(NatsOptions(self.cluster.url), "chaos")
        cleanup.push_async_callback(self.store.close)
        self.client = await cleanup.enter_async_context(Client(self.cluster.url))
        for task_type in TASK_TYPES:
            await resources.ensure_consumer(
                self.store.connection,
                subjects.TASKS,
                subjects.task_consumer(task_type),
                filter_subject=subjects.task(task_type, ">"),
                ack_wait=_ACK_WAIT,
            )
        for name in WORKERS:
            self.start(name)
        for flow in FLOWS.values():
            await self.client.register(flow.definition)
        for name in WORKERS:
            await self.lab.logged(name, "takes tasks")

    async def nodes_are_ready(self) -> bool:
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            for url in self.http_urls:
                async with self.http.get(f"{url}/ready") as response:
                    response.raise_for_status()
            return True
        return False
