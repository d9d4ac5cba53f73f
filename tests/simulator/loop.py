"""An event loop that never waits: when nothing is ready, its clock jumps to the next timer."""

import asyncio
import sys
import time
from types import SimpleNamespace
from unittest import mock

from dagnats.protocol.times import SECOND

_EPOCH_NS = 1_800_000_000 * SECOND


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._selector = SimpleNamespace(select=self._skip)

    def time(self):
        return self._now

    def time_ns(self):
        return _EPOCH_NS + int(self._now * SECOND)

    def stand_in_for_time(self, stack):
        """Give our clock to every module of the product that reads one, until `stack` is closed."""
        clock = SimpleNamespace(**vars(time))
        clock.monotonic, clock.monotonic_ns, clock.time_ns = self.time, self.time_ns, self.time_ns
        for name, module in list(sys.modules.items()):
            if name.startswith("dagnats.") and vars(module).get("time") is time:
                stack.enter_context(mock.patch.object(module, "time", clock))

    def _skip(self, timeout):
        if timeout is None:
            raise RuntimeError("every task waits for another")
        self._now += timeout

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass
