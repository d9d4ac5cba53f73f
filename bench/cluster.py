"""A deployment on a cluster of three NATS servers, all on loopback."""

import contextlib
import json
from collections.abc import AsyncIterator

import aiohttp

from bench.deployment import Deployment, deploy
from bench.lab import BIN, HOST, Lab, free_port
from bench.options import Options

SERVERS = ("nats-1", "nats-2", "nats-3")


class Cluster:
    """Three servers that know of each other. None is started yet."""

    def __init__(self, lab: Lab, fsync: str) -> None:
        ports = {name: (free_port(), free_port(), free_port()) for name in SERVERS}
        routes = [f"nats://{HOST}:{route}" for _, route, _ in ports.values()]
        self.url = ",".join(f"nats://{HOST}:{port}" for port, *_ in ports.values())
        self.monitors = [monitor for *_, monitor in ports.values()]
        for name, (port, route, monitor) in ports.items():
            config = {
                "server_name": name,
                "listen": f"{HOST}:{port}",
                "http": f"{HOST}:{monitor}",
                "max_payload": 8 << 20,
                "jetstream": {"store_dir": str(lab.dir / name), "sync_interval": fsync},
                "cluster": {"name": "bench", "listen": f"{HOST}:{route}", "routes": routes},
            }
            (lab.dir / f"{name}.conf").write_text(json.dumps(config, indent=2))

    @staticmethod
    def command(name: str) -> list[object]:
        return [BIN / "nats-server", "--config", f"{name}.conf"]

    async def is_healthy(self) -> bool:
        with contextlib.suppress(aiohttp.ClientError):
            async with aiohttp.ClientSession(raise_for_status=True) as http:
                for port in self.monitors:
                    (await http.get(f"http://{HOST}:{port}/healthz")).release()
            return True
        return False


@contextlib.asynccontextmanager
async def deploy_replicated(options: Options) -> AsyncIterator[Deployment]:
    with Lab() as lab:
        cluster = Cluster(lab, options.fsync)
        for name in SERVERS:
            lab.spawn(name, *cluster.command(name))
        await lab.until(cluster.is_healthy, "the NATS cluster", pause=0.1)
        async with deploy(options, nats_url=cluster.url, replicas=len(SERVERS)) as deployment:
            deployment.monitor_ports = cluster.monitors
            deployment.lab.companions.append(lab)
            yield deployment
