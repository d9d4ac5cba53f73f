"""`python -m chaos`. It exits with 1 if the checker finds a violation."""

import argparse
import asyncio
import logging
import random
import signal
import sys

import uvloop

from bench.lab import BenchError
from tests.chaos.trial import Plan, say, trial

_SHOWN = 20


def _positive(text: str) -> float:
    if not 0 < (number := float(text)) < float("inf"):
        raise argparse.ArgumentTypeError("must be above 0")
    return number


async def _until_signal(plan: Plan) -> list[str]:
    running = asyncio.create_task(trial(plan))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, running.cancel)
    return await running


def main() -> int | str:
    parser = argparse.ArgumentParser(
        "python -m chaos", description="Fault a real cluster, then check its log."
    )
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="default: a random one")
    parser.add_argument("--seconds", type=_positive, default=30, help="of load and faults (default: 30)")
    parser.add_argument("--rate", type=_positive, default=15, help="runs started a second (default: 15)")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--graceful", action="store_true", help="only stop processes: kill and freeze none")
    kind.add_argument("--partitions", action="store_true", help="only break links: leave every process alone")
    kind.add_argument(
        "--upgrade", action="store_true", help="no faults, but an upgrade from the first release"
    )
    parser.add_argument("--archive", action="store_true", help="move every finished run into the archive")
    options = parser.parse_args()
    if options.archive and options.upgrade:
        parser.error("the first release has no archive")
    logging.getLogger("dagnats").setLevel(logging.ERROR)  # its client meets every fault, and would say so
    try:
        found = uvloop.run(_until_signal(Plan(**vars(options))))
    except asyncio.CancelledError:
        return "interrupted"
    except BenchError as error:
        return f"could not go on: {error}"
    for violation in found[:_SHOWN]:
        print(f"  {violation}")
    say(f"seed {options.seed}: " + (f"FAILED with {len(found)} violations" if found else "passed"))
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
