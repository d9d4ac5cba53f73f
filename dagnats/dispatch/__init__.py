"""Durable tasks for whichever worker has a capability. It needs a JetStream server, but no engine."""

from dagnats.dispatch.dispatcher import Dispatcher
from dagnats.dispatch.envelopes import VERSION, Message, Result, Status
from dagnats.dispatch.errors import InvalidCapability, InvalidMessage, Timeout
from dagnats.dispatch.futures import Future
from dagnats.dispatch.steps import to_capability
from dagnats.dispatch.worker import Worker
from dagnats.errors import Closed

__all__ = [
    "VERSION",
    "Closed",
    "Dispatcher",
    "Future",
    "InvalidCapability",
    "InvalidMessage",
    "Message",
    "Result",
    "Status",
    "Timeout",
    "Worker",
    "to_capability",
]
