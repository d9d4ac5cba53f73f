"""`dagnats run`."""

import click

from dagnats.cli.run import bulk, control, history, listing, show


@click.group(
    commands=[
        control.start,
        control.cancel,
        control.pause,
        control.unpause,
        control.resume,
        control.retry,
        control.signal,
        control.send,
        control.approve,
        control.reject,
        bulk.bulk,
        bulk.cancel_all,
        bulk.retry_all,
        listing.list_runs,
        listing.count,
        listing.approvals,
        history.watch,
        history.stream,
        history.events,
        history.replay,
        show.status,
        show.output,
        show.inspect,
    ]
)
def run() -> None:
    """Start, follow and control runs.

    RUN is a run's id, the first 8 or more of its digits, or --last. An input or body is JSON text, @FILE,
    or - for standard input.

    \b
    Examples:
      dagnats run start gallery '{"album": 7}' --output
      dagnats run list --workflow gallery --state failed --since 2h
      dagnats run status --last
      dagnats run resume 3f2a9c41
    """
