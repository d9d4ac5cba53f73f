"""What a NATS account allows, and stream settings that fit it."""

from typing import Any, Final, NamedTuple

from dagnats.store import jetstream
from dagnats.store.connection import Connection

StreamConfig = dict[str, Any]

# NATS 2.15 allows 1,000 where neither stream nor account has a limit, and "unlimited" cannot be said.
MAX_CONSUMERS: Final = 1_000_000


class Account(NamedTuple):
    """As `$JS.API.INFO` describes it, for streams of one replica count."""

    info: dict[str, Any]
    replicas: int

    @classmethod
    async def read(cls, connection: Connection, replicas: int) -> "Account":
        return cls(await jetstream.api(connection, "INFO"), replicas)

    @property
    def tier(self) -> dict[str, Any]:
        """Limits and usage. Empty if the account has tiers, and none for this replica count."""
        tiers = self.info.get("tiers")
        tier: dict[str, Any] = tiers.get(f"R{self.replicas}", {}) if tiers else self.info
        return tier

    def limit(self, name: str) -> int:
        return int(self.tier.get("limits", {}).get(name, -1))

    @property
    def max_consumers(self) -> int:
        """For a stream. It may not ask for more than the account's limit, which holds anyway."""
        return -1 if self.limit("max_consumers") > 0 else MAX_CONSUMERS
