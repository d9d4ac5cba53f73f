"""`dagnats status`, `dagnats shard` and `dagnats workers`."""

import asyncio

import click

from dagnats.cli.output import local_time, mebibytes, print_fields, print_json, print_table, say
from dagnats.cli.session import connected, json_option
from dagnats.client.filters import run_filter
from dagnats.client.services import Services
from dagnats.core import state
from dagnats.errors import Unavailable
from dagnats.protocol import subjects
from dagnats.store.cluster.status import Status, read_status

_WATCH_SECONDS = 1.0


@click.command()
@click.option("--detail", is_flag=True, help="Add task queues and streams.")
@json_option
@connected
async def status(services: Services, detail: bool, as_json: bool) -> None:
    """Show the health of the deployment. Exit with 1 if a shard has no owner.

    \b
    Example:
      dagnats status --detail
    """
    engine, streams, directory, index, active = await asyncio.gather(
        read_status(services.store),
        services.deployment.streams(),
        services.deployment.workers(),
        services.index.state(),
        services.index.count(run_filter(statuses=(state.PENDING, state.RUNNING))),
    )
    connection = services.store.connection
    summary: dict[str, object] = {
        "nats": "connected",
        "nats_url": connection.options.public_url,
        "nats_version": connection.server_version,
        "jetstream": "available",
        "stream_count": len(streams),
        "store_format": engine.format,
        **({"upgrade_waits_for": engine.upgrade_waits_for} if engine.upgrade_waits_for else {}),
        "shards": len(engine.shards),
        "shards_owned": sum(shard.pid is not None for shard in engine.shards),
        "engine_lag": sum(shard.lag for shard in engine.shards),
        "active_runs": active,
        "index": index,
        "workers": len(directory),
        "dead_letters": sum(stream.messages for stream in streams if stream.name == subjects.DEAD_LETTERS),
    }
    queues = await services.deployment.queues() if detail else []
    if as_json:
        print_json(summary | ({"queues": queues, "streams": streams} if detail else {}))
    else:
        print_fields({name.replace("_", " "): value for name, value in summary.items()})
    if detail and not as_json:
        say()
        rows = [(queue.name, queue.waiting, queue.running) for queue in queues]
        print_table(["QUEUE", "WAITING", "RUNNING"], rows, empty="No worker has asked for a task yet.")
        say()
        sizes = [(stream.name, stream.messages, mebibytes(stream.bytes)) for stream in streams]
        print_table(["STREAM", "MESSAGES", "SIZE"], sizes)
    _require_owners(engine)


def _require_owners(engine: Status) -> None:
    if unowned := [shard for shard in engine.shards if shard.pid is None]:
        raise Unavailable(f"{len(unowned)} of {len(engine.shards)} shards have no live owner")


@click.group()
def shard() -> None:
    """Show who owns each shard, and how far behind it is."""


@shard.command("status")
@click.option("--watch", is_flag=True, help="Show it again every second, until Ctrl-C.")
@json_option
@connected
async def shard_status(services: Services, watch: bool, as_json: bool) -> None:
    """Show each shard and each process. Exit with 1 if a shard has no owner.

    \b
    Examples:
      dagnats shard status --watch
      dagnats shard status --json | jq '[.shards[].lag] | add'
    """
    show = print_json if as_json else print_shards
    if not watch:
        engine = await read_status(services.store)
        show(engine)
        _require_owners(engine)
        return
    while True:
        try:
            engine = await read_status(services.store)
        except Unavailable as error:
            say(f"error: {error}", err=True)
        else:
            if not as_json:
                click.clear()
            show(engine)
        await asyncio.sleep(_WATCH_SECONDS)


def print_shards(engine: Status) -> None:
    shards = [
        (
            each.shard,
            each.node,
            each.pid,
            each.lag,
            each.unacked,
            f"{each.events_per_second:.0f}",
            each.runs_in_memory,
        )
        for each in engine.shards
    ]
    print_table(["SHARD", "NODE", "PID", "LAG", "UNACKED", "EVENTS/S", "RUNS IN MEMORY"], shards)
    say()
    processes = [
        (
            each.role,
            each.node,
            each.pid,
            "" if each.cpu_percent is None else f"{each.cpu_percent:.0f}%",
            mebibytes(each.memory_bytes),
        )
        for each in engine.processes
    ]
    print_table(["PROCESS", "NODE", "PID", "CPU", "MEMORY"], processes, empty="No engine process is running.")


@click.group()
def workers() -> None:
    """List the workers that are connected."""


@workers.command("list")
@json_option
@connected
async def list_workers(services: Services, as_json: bool) -> None:
    """List the workers that have reported within the last minute.

    \b
    Example:
      dagnats workers list --json
    """
    found = await services.deployment.workers()
    if as_json:
        print_json(found)
        return
    rows = [
        (
            each.worker_id,
            each.language,
            each.transport,
            each.hostname,
            each.max_tasks,
            local_time(each.last_seen),
            ", ".join(each.task_types),
        )
        for each in found
    ]
    columns = ["WORKER", "LANGUAGE", "TRANSPORT", "HOST", "MAX TASKS", "LAST SEEN", "TASK TYPES"]
    print_table(columns, rows, empty="No workers are connected.")
