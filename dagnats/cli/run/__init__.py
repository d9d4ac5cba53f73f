"""`dagnats run`."""

import click

from dagnats.cli.run import acting, bulk, finding, history, showing


@click.group(
    commands=[
        acting.start,
        acting.cancel,
        acting.resume,
        acting.retry,
        acting.signal,
        acting.approve,
        acting.reject,
        bulk.bulk,
        bulk.cancel_all,
        bulk.retry_all,
        finding.list_runs,
        finding.count,
        finding.approvals,
        history.watch,
        history.stream,
        history.events,
        history.replay,
        showing.status,
        showing.output,
        showing.inspect,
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
