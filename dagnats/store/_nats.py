"""Imports nats-py without aiohttp, which it loads for WebSockets at a cost of 0.2 s and 10 MiB."""

import importlib
import sys


class _OnFirstUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return getattr(importlib.import_module(self._module), name)


if "nats" not in sys.modules and "aiohttp" not in sys.modules:
    sys.modules["aiohttp"] = None  # type: ignore[assignment]  # makes its import fail, which nats-py allows
    try:
        transport = importlib.import_module("nats.aio.transport")
    finally:
        del sys.modules["aiohttp"]
    vars(transport).update(aiohttp=_OnFirstUse("aiohttp"), multidict=_OnFirstUse("multidict"))

from nats.aio.client import Client
from nats.errors import Error
from nats.protocol.parser import Parser

__all__ = ["Client", "Error", "Parser"]
