"""A worker that sends itself signals: `dying_worker.py NATS_URL WORKFLOW JOURNAL`.

A run's input has a signal, or 0, for each step. It is sent the first time that the step runs, or each time.
"""

import os
import sys
from pathlib import Path

from dagnats import Worker, WorkflowContext

nats_url, workflow, journal = sys.argv[1], sys.argv[2], Path(sys.argv[3])
worker = Worker(nats_url)


def note(line):
    with journal.open("a") as file:
        file.write(line + "\n")


async def step(number, signal, each_time) -> int:
    is_first = f"step {number}" not in journal.read_text().splitlines()
    note(f"step {number}")
    if signal and (is_first or each_time):
        os.kill(os.getpid(), signal)
    return os.getpid()


# With one slot, a frozen worker has no request open that would swallow the redeliveries.
@worker.workflow(workflow, concurrency=1)
async def flow(plan, ctx: WorkflowContext):
    pids = []
    for number, signal in enumerate(plan["signals"]):
        pids.append(await ctx.run(step, number, signal, plan["each_time"]))
        note(f"got {number} from {pids[-1]}")
    return pids


note(f"ready {os.getpid()}")
worker.run()
