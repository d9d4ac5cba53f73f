"""Where an agent's messages and events are kept in NATS, and what they may be called."""

import hashlib
import re
from functools import partial
from typing import Final

from dagnats.errors import InvalidInput
from dagnats.jetstream.work_queue import Source
from dagnats.protocol import names
from dagnats.protocol.times import DAY, HOUR
from dagnats.store.lazy_connection import create_missing

IN: Final = "DCAF_CHANNEL_IN"
OUT: Final = "DCAF_CHANNEL_OUT"
MAX_AGE_NS: Final = 7 * DAY
STREAMS: Final = (
    {
        "name": IN,
        "subjects": ["dcaf.channel.in.>"],
        "retention": "workqueue",
        "storage": "file",
        "max_age": MAX_AGE_NS,
    },
    {
        "name": OUT,
        "subjects": ["dcaf.channel.out.>"],
        "retention": "limits",
        "storage": "file",
        "max_age": MAX_AGE_NS,
        "max_msgs_per_subject": 10_000,
    },
)

TASK: Final = "task"
MESSAGE_TYPES: Final = (TASK, "answer", "checkpoint_approve", "checkpoint_feedback")

_MAX_ACK_PENDING = 100
_VERBATIM_CHARACTERS_MAX = 512  # a protocol line holds 4,096 bytes
_HASHED = re.compile(r"sha256~[0-9a-f]{64}")
_SURROGATE = re.compile("[\ud800-\udfff]")


def require_agent(agent_name: object) -> str:
    if not (isinstance(agent_name, str) and names.is_token(agent_name)):
        raise InvalidInput(
            f"invalid agent name {agent_name!r:.140}: use 1 to 128 letters, digits, '-' and '_'"
        )
    return agent_name


def require_thread(thread_id: object) -> str:
    if not (isinstance(thread_id, str) and thread_id) or _SURROGATE.search(thread_id):
        raise InvalidInput(f"invalid thread_id {thread_id!r:.140}: use Unicode text that is not empty")
    return thread_id


def thread_suffix(thread_id: str) -> str:
    """How a subject ends for a thread: in its id, as other programs expect, if a subject can hold that."""
    is_verbatim = (
        len(thread_id) <= _VERBATIM_CHARACTERS_MAX
        and thread_id.isprintable()
        and " " not in thread_id
        and {"", "*", ">"}.isdisjoint(thread_id.split("."))
        and not _HASHED.fullmatch(thread_id)
    )
    return thread_id if is_verbatim else f"sha256~{hashlib.sha256(thread_id.encode()).hexdigest()}"


def channel_in_subject(agent_name: str) -> str:
    """Where messages to an agent are published."""
    return f"dcaf.channel.in.{require_agent(agent_name)}"


def channel_out_subject(agent_name: str, thread_id: str) -> str:
    """Where an agent publishes the events of a thread."""
    return f"dcaf.channel.out.{require_agent(agent_name)}.{thread_suffix(require_thread(thread_id))}"


def dead_letter_subject(agent_name: str) -> str:
    """Where messages are kept that failed and have no thread to say so on. No consumer takes them."""
    return f"{channel_in_subject(agent_name)}.dead"


def source_of(agent_name: str, in_flight_max: int) -> Source:
    config = {
        "filter_subject": channel_in_subject(agent_name),
        "ack_wait": HOUR,
        "max_deliver": 3,
        "max_ack_pending": max(_MAX_ACK_PENDING, in_flight_max),
    }
    return Source(IN, f"{agent_name}-channel", config, partial(create_missing, streams=STREAMS))
