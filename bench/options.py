"""What the command line tells every scenario."""

from dataclasses import dataclass
from typing import TypeVar

_T = TypeVar("_T")


@dataclass(frozen=True)
class Options:
    quick: bool = False
    fsync: str = "1s"
    rounds: int = 3
    seconds: float = 3.0  # of load in each round
    minutes: float = 10.0  # of load in the soak
    against: str = ""  # the commit to compare with, in place of the floor
    runs: int = 0  # finished runs in `history`, and those that it compares with; 0 for the usual
    few_runs: int = 0

    def size(self, full: _T, quick: _T) -> _T:
        return quick if self.quick else full

    @property
    def in_flight(self) -> int:
        return self.size(500, 20)
