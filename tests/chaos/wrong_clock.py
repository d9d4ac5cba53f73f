"""`python -m tests.chaos.wrong_clock SECONDS ARGS...` is `dagnats ARGS...` with its clock that far off."""

import sys
import time


def shift_wall_clock(seconds: int) -> None:
    true_ns = time.time_ns
    time.time_ns = lambda: true_ns() + seconds * 10**9
    time.time = lambda: true_ns() / 10**9 + seconds


if __name__ == "__main__":
    shift_wall_clock(int(sys.argv.pop(1)))
    from dagnats.cli import main

    main()
