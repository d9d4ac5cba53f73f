"""A running `dagnats serve` with a worker and a client, in a lab of its own."""

import asyncio
import contextlib
import signal
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import aiohttp
import psutil

from bench import commits, flows
from bench.lab import BIN, HOST, Lab, free_port, growth
from bench.options import Options
from bench.workloads import RESULT_TIMEOUT, Chain, Item, payload, verify
from dagnats import Client
from dagnats.jetstream import api
from dagnats.jetstream.options import NatsOptions
from dagnats.store.cluster.members import list_members
from dagnats.store.store import Store

ENGINE_ROLES = ("supervisor", "orchestrator", "timer", "bridge")
_BATCH = 2000


class Deployment:
    """Settings are those of `dagnats serve`, in lower case."""

    client: Client
    store: Store
    server: psutil.Popen
    ready_seconds: float  # from the last start of `serve` until /ready said so

    def __init__(self, lab: Lab, http: aiohttp.ClientSession, settings: Mapping[str, object]) -> None:
        self.lab, self.http = lab, http
        http_port, nats_port, monitor_port = free_port(), free_port(), free_port()
        self.http_url = f"http://{HOST}:{http_port}"
        self.nats_url = str(settings.get("nats_url") or f"nats://{HOST}:{nats_port}")
        self.monitor_ports = [] if "nats_url" in settings else [monitor_port]
        self.settings: dict[str, object] = {
            "data_dir": lab.dir / "data",
            "http_addr": f"{HOST}:{http_port}",
            "nats_port": nats_port,
            "monitor_port": monitor_port,
            **settings,
        }

    # Processes

    def spawn_node(self, settings: Mapping[str, object]) -> psutil.Popen:
        variables = {f"DAGNATS_{key.upper()}": value for key, value in settings.items()}
        return self.lab.spawn("supervisor", BIN / "dagnats", "serve", env=variables)

    async def start(self) -> None:
        began = time.perf_counter()
        self.server = self.spawn_node(self.settings)
        await self.lab.until(self._is_ready, "dagnats serve", timeout=120)
        self.ready_seconds = time.perf_counter() - began
        self.store = await Store.open(NatsOptions(self.nats_url), "bench")
        self.client = Client(self.nats_url)
        await self.client.connect()
        await self.learn_roles()

    async def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        await self.client.close()
        await self.store.close()
        self.lab.stop(self.server, how)

    async def learn_roles(self) -> None:
        self.lab.roles |= {child.pid: "nats" for child in self.server.children() if "nats-" in child.name()}
        self.lab.roles |= {member.pid: member.role for member in await list_members(self.store)}

    async def add_workers(self, *task_types: str) -> None:
        """One process for each type."""
        for task_type in task_types:
            self.lab.python(f"{task_type} worker", "bench.worker", self.nats_url, task_type)
        for task_type in task_types:
            await self.lab.logged(f"{task_type} worker", "ready")

    async def shards_shared_by(self, orchestrators: int) -> None:
        """Wait until that many orchestrators have equal shares of all the shards."""

        async def are_even() -> bool:
            owners = [shard["pid"] for shard in (await self.client.shard_status())["shards"]]
            shares = [owners.count(pid) for pid in set(owners)]
            return None not in owners and len(shares) == orchestrators and max(shares) - min(shares) <= 1

        await self.lab.until(are_even, f"{orchestrators} orchestrators to share the shards", pause=0.1)
        await self.learn_roles()

    async def _is_ready(self) -> bool:
        with contextlib.suppress(aiohttp.ClientError):
            async with self.http.get(f"{self.http_url}/ready"):
                return True
        return False

    # Runs

    async def run(self, workflow: str, input: object) -> object:
        return await (await self.client.start(workflow, input)).result(timeout=RESULT_TIMEOUT)

    async def chain(self, item: Item, steps: int) -> object:
        return await self.run(f"chain{steps}", item)

    async def fan_out(self, items: list[Item]) -> object:
        return await self.run("map", items)

    async def function_chain(self, item: Item, steps: int) -> object:
        return await self.run("steps", {"item": item, "steps": steps})

    async def function_fan_out(self, items: list[Item]) -> object:
        return await self.run("gathered", items)

    async def chain_of(self, definition: flows.Definition) -> Chain:
        """Register a variant of the chain, and return what runs it."""
        name = await self.client.register(definition)
        return lambda item, _: self.run(name, item)

    async def finish_runs(self, count: int, workflow: str = "chain1") -> None:
        """Run a one-step workflow that many times."""
        for numbers in batches(count):
            runs = await self.client.start_many(workflow, map(payload, numbers))
            for number, run in zip(numbers, runs, strict=True):
                verify(await run.result(timeout=RESULT_TIMEOUT), payload(number, 1))

    # Readings

    async def stream_state(self, stream: str) -> dict[str, Any]:
        state: dict[str, Any] = (await api.request(self.store.connection, f"STREAM.INFO.{stream}"))["state"]
        return state

    async def holds(self, stream: str, messages: int) -> None:
        """Wait until a stream has at least that many messages."""

        async def is_filled() -> bool:
            return bool((await self.stream_state(stream))["messages"] >= messages)

        await self.lab.until(is_filled, f"{messages} messages in {stream}", timeout=RESULT_TIMEOUT)

    async def messages(self) -> dict[str, float]:
        """By role, all that its open connections have sent to NATS and got from it."""
        ports: dict[int, str] = {}
        for role, process in self.lab.processes():
            if not role.startswith("nats"):
                ports |= {each.laddr.port: role for each in process.net_connections("tcp") if each.laddr}
        counts: dict[str, float] = defaultdict(float)
        for port in self.monitor_ports:
            async with self.http.get(f"http://{HOST}:{port}/connz") as response:
                for each in (await response.json())["connections"]:
                    counts[ports.get(each["port"], "other")] += each["in_msgs"] + each["out_msgs"]
        return dict(counts)

    def engine_mib(self) -> dict[str, float]:
        return {role: mib for role, mib in self.lab.resident_mib().items() if role in ENGINE_ROLES}

    async def cpu_percent(self, seconds: float) -> dict[str, float]:
        """Of one core, over the next `seconds`, for NATS and the engine's processes."""
        before = self.lab.cpu_seconds()
        await asyncio.sleep(seconds)
        used = growth(before, self.lab.cpu_seconds(), 100 / seconds)
        return {role: percent for role, percent in used.items() if role in (*ENGINE_ROLES, "nats")}


def batches(count: int) -> Iterable[range]:
    return (range(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH))


@contextlib.asynccontextmanager
async def serve(options: Options, *, commit: str = "", **settings: object) -> AsyncIterator[Deployment]:
    """`dagnats serve` and a client. With `commit`, the lab's processes are of that commit."""
    with Lab() as lab:
        if commit:
            lab.variables |= commits.unpack(commit, lab.dir / "source")
        connector = aiohttp.TCPConnector(limit=0)
        async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as http:
            deployment = Deployment(lab, http, {"fsync": options.fsync, **settings})
            await deployment.start()
            try:
                yield deployment
            finally:
                await deployment.client.close()
                await deployment.store.close()


@contextlib.asynccontextmanager
async def deploy(
    options: Options, *, orchestrators: int = 1, functions: bool = False, **settings: object
) -> AsyncIterator[Deployment]:
    """As `serve`, with a worker process and the standard workflows."""
    async with serve(options, commit="", orchestrators=orchestrators, **settings) as deployment:
        deployment.lab.python(
            "worker", "bench.function_worker" if functions else "bench.worker", deployment.nats_url
        )
        for definition in flows.STANDARD:
            await deployment.client.register(definition)
        await deployment.shards_shared_by(orchestrators)
        await deployment.lab.logged("worker", "takes tasks" if functions else "ready")
        for steps in (1, 3, 10):
            verify(await deployment.chain(payload(0), steps), payload(0, steps))
        yield deployment
