"""The processes under test: three NATS servers, two nodes, their workers and a client, all on loopback."""

import asyncio
import contextlib
import ctypes
import signal
import sys
from collections.abc import Mapping, Sequence

import aiohttp
import psutil

from bench import commits
from bench.cluster import SERVERS, Cluster
from bench.lab import HOST, BenchError, Lab, free_port
from dagnats.errors import Unavailable
from dagnats.jetstream.consumers import ensure_consumer
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import functions, subjects
from dagnats.protocol.times import SECOND
from dagnats.protocol.versions import LATEST_RULES
from dagnats.store.store import Store
from tests.chaos.network import Network
from tests.chaos.workflows import FLOWS, WORKER_STEP_TYPES

NODES = ("node-1", "node-2")
HTTP_WORKERS = ("http-worker-1", "http-worker-2")  # each on the bridge of one node
NATS_WORKERS = ("worker-1", "worker-2")
WORKERS = (*NATS_WORKERS, *HTTP_WORKERS)
_CLIENT = "client"
NATS_USERS = (*NODES, *NATS_WORKERS, _CLIENT)
_STOP_TIMEOUT = 60.0
_SHORT_GRACE = 0.1  # some handlers finish within it, and the others' tasks are given back
_LONG_GRACE = 30.0  # for workers of the first release, where a task that is given back can vanish
_SHARDS = 4
# A third of the default, so that the tasks of a killed worker do not set the length of the run.
ACK_WAIT = 10 * SECOND
_PR_SET_PDEATHSIG = 1
_libc = ctypes.CDLL(None)


def _die_with_parent() -> None:
    """For when this process is killed too hard to clean up."""
    if sys.platform == "linux":
        _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Rig:
    """The second node's clock is off by `clock_error` seconds. With `commit`, all start as that release."""

    store: Store

    def __init__(
        self,
        lab: Lab,
        http: aiohttp.ClientSession,
        clock_error: int,
        commit: str = "",
        *,
        archive: bool = False,
    ) -> None:
        self.lab, self.http = lab, http
        self.cluster = Cluster(lab, fsync="2m")
        self.network = Network(lab, NATS_USERS)
        self.running: dict[str, psutil.Popen] = {}
        self._log_sizes: dict[str, int] = {}  # at the last start
        self.of_older_release = {*NODES, *WORKERS, _CLIENT} if commit else set()
        self._older_variables = commits.unpack(commit, lab.dir / "source") if commit else {}
        self._client_port = free_port()
        self.client_url = f"http://{HOST}:{self._client_port}"
        addresses = [f"{HOST}:{free_port()}" for _ in NODES]
        self.http_urls = [f"http://{address}" for address in addresses]
        self._commands: dict[str, Sequence[object]] = {name: Cluster.command(name) for name in SERVERS}
        for name, address, error in zip(NODES, addresses, (0, clock_error), strict=True):
            settings: Mapping[str, object] = {
                "nats-url": self.network.url(name),
                "replicas": len(SERVERS),
                "shards": _SHARDS,
                "orchestrators": 1,
                "node-name": name,
                "data-dir": lab.dir / name,
                "http-addr": address,
            }
            flags = [f"--{key}={value}" for key, value in settings.items()]
            flags += ["--archive-beyond=0"] if archive else []
            self._commands[name] = [sys.executable, "-m", "tests.chaos.wrong_clock", error, "serve", *flags]
        grace = _LONG_GRACE if commit else _SHORT_GRACE
        for name, url in zip(WORKERS, [*map(self.network.url, NATS_WORKERS), *self.http_urls], strict=True):
            self._commands[name] = [sys.executable, "-m", "tests.chaos.worker", name, url, grace]
        url = self.network.url(_CLIENT)
        self._commands[_CLIENT] = [sys.executable, "-m", "tests.chaos.client", url, self._client_port]

    @property
    def has_older_users(self) -> bool:
        """Whether the workers and the client are of an older release."""
        return _CLIENT in self.of_older_release

    def start(self, name: str) -> None:
        env = self._older_variables if name in self.of_older_release else None
        self.running[name] = self.lab.spawn(name, *self._commands[name], env=env, preexec_fn=_die_with_parent)
        self._log_sizes[name] = (self.lab.dir / f"{name}.log").stat().st_size

    def is_up(self, name: str) -> bool:
        """Whether a worker or node has come so far since its start that a signal stops it gracefully."""
        said = (self.lab.dir / f"{name}.log").read_bytes()[self._log_sizes[name] :]
        return (b"takes tasks" if name in WORKERS else b"ready: ") in said

    async def stop(self, name: str) -> None:
        """Gracefully. Raises BenchError if it does not end well."""
        process = self.running.pop(name)
        await asyncio.to_thread(self.lab.stop, process, signal.SIGTERM, patience=_STOP_TIMEOUT)
        if process.returncode:
            raise BenchError(f"{name} ended with status {process.returncode} on SIGTERM")

    def kill(self, name: str) -> None:
        """With its children."""
        self.lab.stop(self.running.pop(name), signal.SIGKILL)

    async def set_up(self, cleanup: contextlib.AsyncExitStack) -> None:
        await self.network.open(cleanup)
        for name in SERVERS:
            self.start(name)
        await self.lab.until(self.cluster.is_healthy, "the NATS cluster", pause=0.2)
        for name in NODES:
            self.start(name)
        await self.lab.until(self.nodes_are_ready, "the nodes", pause=0.2)
        self.store = await Store.open(NatsOptions(self.cluster.url), "chaos")
        cleanup.push_async_callback(self.store.close)
        turn_types = [functions.task_type(flow.name) for flow in FLOWS.values() if flow.is_function]
        for task_type in (*WORKER_STEP_TYPES, *turn_types):
            await ensure_consumer(
                self.store.connection,
                subjects.TASKS,
                subjects.task_consumer(task_type),
                filter_subject=subjects.task(task_type, ">"),
                ack_wait=ACK_WAIT,
            )
        for name in (*WORKERS, _CLIENT):
            self.start(name)
        await self.lab.listening(self._client_port)
        for flow in FLOWS.values():
            if not flow.is_function:
                await self.post(f"{self.client_url}/register", {"definition": flow.definition})
        for name in WORKERS:
            await self.lab.logged(name, "takes tasks")

    async def post(self, url: str, body: object, headers: Mapping[str, str] | None = None) -> str:
        """To a node or the client. Returns the id of the run, if it started one."""
        async with self.http.post(url, json=body, headers=headers) as answer:
            if answer.status == 503:
                raise Unavailable(await answer.text())
            if not answer.ok:
                raise BenchError(f"status {answer.status}: {await answer.text()}")
            return str((await answer.json())["run_id"])

    async def rules_are_latest(self) -> None:
        await self.lab.until(lambda: self.store.rules == LATEST_RULES, f"rules {LATEST_RULES}", pause=0.2)

    async def nodes_are_ready(self) -> bool:
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            for url in self.http_urls:
                async with self.http.get(f"{url}/ready") as response:
                    response.raise_for_status()
            return True
        return False
