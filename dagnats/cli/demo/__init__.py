"""`dagnats demo`."""

import asyncio
import logging
import sysconfig
import time
from pathlib import Path

import click
from rich.progress import BarColumn, MofNCompleteColumn, Progress

from dagnats.cli.demo import pipeline
from dagnats.cli.output import print_table, say
from dagnats.cli.status import print_shards
from dagnats.cli.text import printable
from dagnats.client import Client, RunHandle
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import events, names
from dagnats.server.supervisor.temporary import TemporaryServer
from dagnats.store.cluster.status import read_status
from dagnats.store.store import Store

_RESULTS = (events.STEP_COMPLETED, events.MAP_INSTANCE_COMPLETED)


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path), required=False)
def demo(folder: Path | None) -> None:
    """Run a sample pipeline on a temporary server, and leave nothing behind.

    It counts the imports of the Python files in FOLDER, by default the standard library.

    \b
    Examples:
      dagnats demo
      dagnats demo ./src
    """
    logging.disable(logging.ERROR)  # the failure that is part of the show is told below
    say("Starting NATS, two orchestrators, the timer and the HTTP API in a temporary folder...")
    with TemporaryServer(orchestrators=2) as server:
        asyncio.run(_show(server.nats_url, (folder or Path(sysconfig.get_path("stdlib"))).absolute()))
    say()
    say("All is stopped and removed. For a project of your own: dagnats init my-project")


async def _show(nats_url: str, folder: Path) -> None:
    options = NatsOptions(nats_url)  # none of the user's credentials
    async with Client(nats=options) as client, pipeline.make_worker(options):
        workflow = await client.register(pipeline.flow)
        say(f"Running {workflow} over {folder}: find_files -> read_file (each file) -> summarize")
        say()
        started = time.monotonic()
        run = await client.start(workflow, str(folder))
        await _show_progress(run)
        report = await run.result(type=pipeline.Report)
        say()
        say(f"Read {report.lines:,} lines in {report.files:,} files in {time.monotonic() - started:.1f} s.")
        say()
        print_table(["MODULE", "FILES THAT IMPORT IT"], report.most_imported, empty="They import nothing.")
        say()
        store = await Store.open(options, "dagnats-demo")
        try:
            print_shards(await read_status(store))
        finally:
            await store.close()


async def _show_progress(run: RunHandle) -> None:
    with Progress("{task.description}", BarColumn(), MofNCompleteColumn()) as progress:
        bars = {
            step["id"]: progress.add_task(step["id"], total=1) for step in pipeline.flow.definition()["steps"]
        }
        done: set[str] = set()
        async for event in run.events(follow=True):
            if event.type == events.STEP_FAILED:
                line = f"{event.step_id} failed on attempt {event.attempt}: {event.payload['error']}"
                progress.console.out(printable(line), style="yellow", highlight=False)
            # An item has no retries, so its failure ends it.
            is_failed_item = event.type == events.STEP_FAILED and names.MAP_INFIX in event.step_id
            if (event.type in _RESULTS or is_failed_item) and event.step_id not in done:
                done.add(event.step_id)
                progress.advance(bars[event.step_id.partition(names.MAP_INFIX)[0]])
                if event.step_id == pipeline.files.id:
                    progress.update(bars[pipeline.sources.id], total=len(event.payload))
