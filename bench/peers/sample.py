"""What one system did in one round of one workload."""

from msgspec import Struct


class Sample(Struct):
    system: str
    mode: str
    workload: str
    value: float  # steps or items a second, or the median latency in milliseconds
    p99_ms: float | None
    steps: int
    seconds: float
    cpu_us_per_step: dict[str, float]  # by role
    memory_mib: float  # of all its processes at the end, shared pages counted once
    other_cores: float  # what the rest of the machine did meanwhile
