"""Where an agent's messages and events are kept in NATS, and what they may be called."""

from typing import Final

from dagnats.errors import InvalidInput
from dagnats.protocol import names
from dagnats.protocol.times import DAY, HOUR
from dagnats.store.intake import Source

IN: Final = "DCAF_CHANNEL_IN"
OUT: Final = "DCAF_CHANNEL_OUT"
KEPT_FOR: Final = 7 * DAY
STREAMS: Final = (
    {
        "name": IN,
        "subjects": ["dcaf.channel.in.>"],
        "retention": "workqueue",
        "storage": "file",
        "max_age": KEPT_FOR,
    },
    {
        "name": OUT,
        "subjects": ["dcaf.channel.out.>"],
        "retention": "limits",
        "storage": "file",
        "max_age": KEPT_FOR,
        "max_msgs_per_subject": 10_000,
    },
)

TASK: Final = "task"
MESSAGE_TYPES: Final = (TASK, "answer", "checkpoint_approve", "checkpoint_feedback")

_MAX_ACK_PENDING = 100


def require_agent(agent_name: object) -> str:
    if not (isinstance(agent_name, str) and names.is_token(agent_name)):
        raise InvalidInput(
            f"invalid agent name {agent_name!r:.140}: use 1 to 128 letters, digits, '-' and '_'"
        )
    return agent_name


def require_thread(thread_id: object) -> str:
    if not (isinstance(thread_id, str) and names.is_outside_id(thread_id)):
        raise InvalidInput(f"invalid thread_id {thread_id!r:.140}: use {names.OUTSIDE_ID_RULE}")
    return thread_id


def channel_in_subject(agent_name: str) -> str:
    """Where messages to an agent are published."""
    return f"dcaf.channel.in.{require_agent(agent_name)}"


def channel_out_subject(agent_name: str, thread_id: str) -> str:
    """Where an agent publishes the events of a thread."""
    return f"dcaf.channel.out.{require_agent(agent_name)}.{require_thread(thread_id)}"


def source_of(agent_name: str, most_held: int) -> Source:
    config = {
        "filter_subject": channel_in_subject(agent_name),
        "ack_wait": HOUR,
        "max_deliver": 3,
        "max_ack_pending": max(_MAX_ACK_PENDING, most_held),
    }
    return Source(IN, f"{agent_name}-channel", config, STREAMS)
