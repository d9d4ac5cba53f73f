"""Messages to an agent and events from it, by thread. It needs a JetStream server, but no engine."""

from dagnats.channel.channel import AgentChannel
from dagnats.channel.events import AgentEvent
from dagnats.channel.layout import channel_in_subject, channel_out_subject
from dagnats.channel.messages import AgentMessageHandle
from dagnats.channel.steps import to_agent
from dagnats.channel.worker import AgentWorker
from dagnats.errors import Closed

__all__ = [
    "AgentChannel",
    "AgentEvent",
    "AgentMessageHandle",
    "AgentWorker",
    "Closed",
    "channel_in_subject",
    "channel_out_subject",
    "to_agent",
]
