"""The Python client. The names exported here are public; the modules are internal."""

from dagnats.client.approvals import PendingApproval
from dagnats.client.blocking import BlockingClient, BlockingRunHandle
from dagnats.client.client import Client
from dagnats.client.following import StreamChunk
from dagnats.client.handle import RunEvent, RunHandle
from dagnats.protocol.records import DeadLetter, RunPage, RunSummary

__all__ = [
    "BlockingClient",
    "BlockingRunHandle",
    "Client",
    "DeadLetter",
    "PendingApproval",
    "RunEvent",
    "RunHandle",
    "RunPage",
    "RunSummary",
    "StreamChunk",
]
