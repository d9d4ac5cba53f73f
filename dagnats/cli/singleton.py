"""`dagnats singleton`."""

import click

from dagnats.cli.output import local_time, print_json, print_table, report
from dagnats.cli.session import connected, json_option
from dagnats.client.services import Services
from dagnats.store.singletons import list_locks, release_lock


@click.group()
def singleton() -> None:
    """List and release the locks of singleton workflows.

    \b
    Examples:
      dagnats singleton list --workflow deploy
      dagnats singleton release deploy
    """


@singleton.command("list")
@click.option("--workflow", default="", metavar="NAME", help="Only this workflow's.")
@json_option
@connected
async def list_singletons(services: Services, workflow: str, as_json: bool) -> None:
    """List the locks that are held, the oldest first."""
    locks = await list_locks(services.store, workflow)
    if as_json:
        print_json(locks)
    else:
        rows = [(lock.key, lock.workflow, lock.run_id, local_time(lock.acquired_at)) for lock in locks]
        print_table(["KEY", "WORKFLOW", "RUN", "SINCE"], rows, empty="No locks are held.")


@singleton.command()
@click.argument("key")
@json_option
@connected
async def release(services: Services, key: str, as_json: bool) -> None:
    """Let the next run take a lock. The run that had it goes on."""
    run_id = await release_lock(services.store, key)
    report({"key": key, "run_id": run_id, "action": "released"}, f"Released: {key} (run {run_id})", as_json)
