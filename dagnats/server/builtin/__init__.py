"""Built-in workers: tasks that the settings file binds to a command or a URL."""

from collections.abc import Sequence

from dagnats.server.builtin.config import BuiltinTask
from dagnats.server.process import Process


async def run(process: Process, tasks: Sequence[BuiltinTask]) -> None:
    from dagnats.server.builtin.serving import (
        serve,  # the supervisor imports this package for its settings alone
    )

    await serve(process, tasks)
