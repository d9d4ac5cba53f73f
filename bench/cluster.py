"""A deployment on a cluster of three NATS servers, all on loopback."""

import contextlib
import json
from collections.abc import AsyncIterator

import aiohttp

from bench.deployment import Deployment, deploy
from bench.lab import BIN, HOST, Lab, free_port
from bench.options import Options

SERVERS = ("nats-1", "nats-2", "nats-3")


@contextlib.asynccontextmanager
async def deploy_replicated(options: Options) -> AsyncIterator[Deployment]:
    ports = {name: (free_port(), free_port(), free_port()) for name in SERVERS}
    routes = [f"nats://{HOST}:{route}" for _, route, _ in ports.values()]
    monitors = [monitor for *_, monitor in ports.values()]
    with Lab() as lab:
        for name, (port, route, monitor) in ports.items():
            config = {
                "server_name": name,
                "listen": f"{HOST}:{port}",
                "http": f"{HOST}:{monitor}",
                "max_payload": 8 << 20,
                "jetstream": {"store_dir": str(lab.dir / name), "sync_interval": options.fsync},
                "cluster": {"name": "bench", "listen": f"{HOST}:{route}", "routes": routes},
            }
            (lab.dir / f"{name}.conf").write_text(json.dumps(config, indent=2))
            lab.spawn(name, BIN / "nats-server", "--config", f"{name}.conf")
        await lab.until(lambda: _are_healthy(monitors), "the NATS cluster", pause=0.1)
        url = ",".join(f"nats://{HOST}:{port}" for port, *_ in ports.values())
        async with deploy(options, nats_url=url, replicas=len(SERVERS)) as deployment:
            deployment.monitor_ports = monitors
            deployment.lab.companions.append(lab)
            yield deployment


async def _are_healthy(monitors: list[int]) -> bool:
    with contextlib.suppress(aiohttp.ClientError):
        async with aiohttp.ClientSession(raise_for_status=True) as http:
            for port in monitors:
                (await http.get(f"http://{HOST}:{port}/healthz")).release()
        return True
    return False
