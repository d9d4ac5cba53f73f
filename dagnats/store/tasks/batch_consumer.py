"""The consumer of a queue's batches, which its workers and the engine share."""

from typing import Final

from dagnats.jetstream import consumers
from dagnats.jetstream.message import Delivery
from dagnats.protocol import batches
from dagnats.protocol.times import SECOND, parse_time

ACK_WAIT: Final = 30 * SECOND


def config(queue: str) -> consumers.Settings:
    return {"ack_wait": ACK_WAIT, "filter_subject": batches.subject(queue, ">")}


def created_ns(info: consumers.Settings) -> int:
    return parse_time(info["created"])


def may_be_begun(delivery: Delivery, consumer_created_ns: int) -> bool:
    """A consumer that was made again, as after a restore, has forgotten its deliveries."""
    return delivery.count > 1 or delivery.time_ns < consumer_created_ns
