"""The commands that start a run, or act on one."""

import click

from dagnats.cli.output import print_json, report, say
from dagnats.cli.run import scheduled
from dagnats.cli.run.history import follow
from dagnats.cli.run.show import print_output
from dagnats.cli.session import connected, json_option, label_option, on_run, read_payload
from dagnats.client.scheduling import is_later
from dagnats.client.services import Services

_token_option = click.option("--token", help="Decide only if this is the request's token.")
compensate_option = click.option("--compensate", is_flag=True, help="First undo what was done.")
force_option = click.option("--force", is_flag=True, help="Do not wait for a workflow function to clean up.")


@click.command()
@click.argument("workflow")
@click.argument("input", default="")
@click.option("--watch", is_flag=True, help="Print the run's events until it ends.")
@click.option("--output", is_flag=True, help="As --watch, on standard error; then print the run's output.")
@click.option("--idempotency-key", default="", help="Starts with one key give one run, for 24 hours.")
@label_option("A label for the run. Repeat it for more.")
@click.option("--at", metavar="TIME", help="Start at this RFC 3339 time, or after this long (2h).")
@json_option
@connected
async def start(
    services: Services,
    workflow: str,
    input: str,
    watch: bool,
    output: bool,
    idempotency_key: str,
    labels: dict[str, str] | None,
    at: str | None,
    as_json: bool,
) -> None:
    """Start a run. If it is watched, exit with 1 unless it completes.

    \b
    Examples:
      dagnats run start gallery '{"album": 7}' --watch
      dagnats run start gallery @album.json --output > result.json
    """
    if at is not None and (watch or output):
        raise click.UsageError("a run that starts with --at cannot be watched until then")
    if at is not None and is_later(at_ns := scheduled.instant(at)):
        await scheduled.start(
            services,
            workflow,
            read_payload(input, limit=services.store.max_stored_bytes),
            at_ns,
            idempotency_key,
            labels,
            as_json,
        )
        return
    run_id = await services.starter.start(
        workflow,
        read_payload(input, limit=services.store.max_stored_bytes),
        idempotency_key=idempotency_key,
        labels=labels,
    )
    aside = output or as_json
    if not as_json:
        say(f"Started: {run_id}", err=output)
    elif not output:
        print_json({"run_id": run_id})
    if watch or output:
        run = await follow(services, run_id, err=aside)
        if output:
            await print_output(services, run, as_json)


@click.command()
@compensate_option
@force_option
@json_option
@on_run(scheduled=scheduled.cancel)
async def cancel(services: Services, run_id: str, compensate: bool, force: bool, as_json: bool) -> None:
    """Cancel a run, with its children and its running tasks.

    A workflow function gets a CancelledError, and its run ends once it has cleaned up.

    \b
    Example:
      dagnats run cancel 3f2a9c41
    """
    await services.control.cancel(run_id, compensate=compensate, force=force)
    line = f"Cancelling, with compensation: {run_id}" if compensate else f"Cancelled: {run_id}"
    report({"run_id": run_id, "cancelled": True}, line, as_json)


@click.command()
@json_option
@on_run()
async def pause(services: Services, run_id: str, as_json: bool) -> None:
    """Let a run's running tasks finish, and start nothing new.

    \b
    Example:
      dagnats run pause 3f2a9c41
    """
    await services.control.pause(run_id)
    report({"run_id": run_id, "paused": True}, f"Paused: {run_id}", as_json)


@click.command()
@json_option
@on_run()
async def unpause(services: Services, run_id: str, as_json: bool) -> None:
    """Let a paused run go on.

    \b
    Example:
      dagnats run unpause 3f2a9c41
    """
    await services.control.unpause(run_id)
    report({"run_id": run_id, "paused": False}, f"Unpaused: {run_id}", as_json)


@click.command()
@json_option
@on_run()
async def resume(services: Services, run_id: str, as_json: bool) -> None:
    """Reopen a failed run at its failed steps, keeping the finished ones.

    \b
    Example:
      dagnats run resume 3f2a9c41
    """
    await services.control.resume(run_id)
    report({"run_id": run_id, "resumed": True}, f"Resumed: {run_id}", as_json)


@click.command()
@json_option
@on_run(optional="input")
async def retry(services: Services, run_id: str, as_json: bool, input: str | None = None) -> None:
    """Start a new run of a run's workflow, by default with the same input.

    \b
    Example:
      dagnats run retry 3f2a9c41 '{"album": 8}'
    """
    new_run_id = await services.control.retry(
        run_id, None if input is None else read_payload(input, limit=services.store.max_stored_bytes)
    )
    workflow = (await services.reader.get(run_id)).workflow_id
    outcome = {"original_run_id": run_id, "workflow": workflow, "new_run_id": new_run_id}
    report(outcome, f"Started: {new_run_id}", as_json)


@click.command()
@json_option
@on_run("name", optional="data")
async def signal(services: Services, run_id: str, name: str, as_json: bool, data: str = "null") -> None:
    """Send a signal to the handlers of a run.

    \b
    Example:
      dagnats run signal 3f2a9c41 feedback '{"tone": "shorter"}'
    """
    await services.control.signal(run_id, name, read_payload(data, is_json=False))
    report({"run_id": run_id, "signal": name, "sent": True}, f"Signal {name} sent to {run_id}", as_json)


@click.command()
@click.option("--idempotency-key", default="", help="Of a run's messages with one key, the first counts.")
@json_option
@on_run("topic", optional="data")
async def send(
    services: Services, run_id: str, topic: str, idempotency_key: str, as_json: bool, data: str = "null"
) -> None:
    """Send a message for a workflow function's `ctx.receive`.

    \b
    Example:
      dagnats run send 3f2a9c41 chat '{"text": "hello"}'
    """
    await services.control.send_message(run_id, topic, read_payload(data), idempotency_key)
    report({"run_id": run_id, "topic": topic, "sent": True}, f"Message on {topic} sent to {run_id}", as_json)


@click.command()
@_token_option
@json_option
@on_run("step", optional="body")
async def approve(
    services: Services, run_id: str, step: str, token: str | None, as_json: bool, body: str = ""
) -> None:
    """Approve a waiting step. BODY becomes its output.

    \b
    Example:
      dagnats run approve 3f2a9c41 review '{"by": "ops"}'
    """
    await services.approvals.decide(run_id, step, granted=True, body=read_payload(body), token=token)
    report({"status": "approved", "run_id": run_id, "step": step}, f"Approved: {step} of {run_id}", as_json)


@click.command()
@_token_option
@json_option
@on_run("step", optional="body")
async def reject(
    services: Services, run_id: str, step: str, token: str | None, as_json: bool, body: str = ""
) -> None:
    """Reject a waiting step. BODY becomes its error.

    \b
    Example:
      dagnats run reject 3f2a9c41 review '"over budget"'
    """
    await services.approvals.decide(run_id, step, granted=False, body=read_payload(body), token=token)
    report({"status": "rejected", "run_id": run_id, "step": step}, f"Rejected: {step} of {run_id}", as_json)
