"""Prints random logs, with the actions and the state after each event. It runs with the first release."""

import random
import sys

from msgspec import Raw
from tests.dag.test_properties import History

from dagnats.protocol import wire
from tests.simulator.dice import Dice

if __name__ == "__main__":
    for seed in range(int(sys.argv[1])):
        history = History(Dice(random.Random(seed))).play()
        turns = [
            ([(type(each).__name__, each) for each in todo], Raw(state)) for todo, state in history.turns
        ]
        sys.stdout.buffer.write(
            wire.encode([history.graph.definition, history.start, history.log, turns]) + b"\n"
        )
