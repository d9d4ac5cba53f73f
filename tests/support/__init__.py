"""Real servers for tests, and waiting on conditions."""

from tests.support.servers import NatsServer, Server, free_port
from tests.support.waiting import until, until_sync

__all__ = ["NatsServer", "Server", "free_port", "until", "until_sync"]
