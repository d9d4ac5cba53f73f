"""`python -m tests.simulator`: run many seeds, or follow one."""

import argparse
import itertools
import sys
import traceback

from tests.simulator.world import SeedFailed, simulate

_KINDS = ("graphs", "functions", "batches", "chains", "archive")


def main():
    parser = argparse.ArgumentParser(
        prog="make simulate", description="Run the engine and its workers under faults."
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed (default: %(default)s)")
    parser.add_argument("--count", type=int, default=10_000, help="how many seeds (default: %(default)s)")
    parser.add_argument("--seed", type=int, help="run only this seed")
    parser.add_argument("--only", choices=_KINDS, help="what users start (default: each in turn)")
    parser.add_argument("--trace", action="store_true", help="print every message and fault")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count) if options.seed is None else [options.seed]
    failed = 0
    cases = list(itertools.product(seeds, [options.only] if options.only else _KINDS))
    for seed, kind in cases:
        try:
            simulate(
                seed,
                on_trace=print if options.trace else None,
                **({} if kind == "graphs" else {kind: True}),
            )
        except SeedFailed as failure:
            failed += 1
            if options.trace:
                traceback.print_exception(failure.__cause__, file=sys.stdout)
            print(failure, flush=True)
    print(f"{failed} of {len(cases)} simulations failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
