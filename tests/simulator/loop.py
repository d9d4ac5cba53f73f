"""An event loop that never waits: when nothing is ready, its clock jumps to the next timer."""

import asyncio
import contextvars
import random
import sys
import time
from collections import deque
from types import SimpleNamespace
from unittest import mock

from dagnats.protocol.times import SECOND

_EPOCH_NS = 1_800_000_000 * SECOND
# The process that a task or callback belongs to, if it is one that can be frozen.
PROCESS = contextvars.ContextVar("process")


class _ReadyQueue(deque):
    """It sets aside the callbacks of a frozen process, which the loop then takes for cancelled."""

    _CANCELLED = SimpleNamespace(_cancelled=True)

    def popleft(self):
        handle = super().popleft()
        if (process := handle._context.get(PROCESS)) and process.held_back is not None:
            process.held_back.append(handle)
            return self._CANCELLED
        return handle


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._ready = _ReadyQueue()
        self._selector = SimpleNamespace(select=self._skip)

    def time(self):
        return self._now

    def time_ns(self):
        return _EPOCH_NS + int(self._now * SECOND)

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        future.set_result(function(*arguments))
        return future

    def resume(self, process):
        held_back, process.held_back = process.held_back, None
        self._ready.extend(held_back or ())

    def stand_in_for_time_and_chance(self, stack, source):
        """Give our clock and `source` to every module of the product that needs one, until `stack` closes."""
        clock = SimpleNamespace(**vars(time))
        clock.monotonic, clock.monotonic_ns, clock.time_ns = self.time, self.time_ns, self.time_ns
        for name, module in list(sys.modules.items()):
            if name.startswith("dagnats."):
                if vars(module).get("time") is time:
                    stack.enter_context(mock.patch.object(module, "time", clock))
                if vars(module).get("random") is random:
                    stack.enter_context(mock.patch.object(module, "random", source))

    def _skip(self, timeout):
        if timeout is None:
            raise RuntimeError("every task waits for another")
        self._now += timeout

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass
