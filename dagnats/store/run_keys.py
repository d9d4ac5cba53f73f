"""Idempotency keys: each names one run until its bucket drops it."""

from dagnats.errors import Conflict
from dagnats.jetstream.kv import Bucket
from dagnats.protocol import names


class RunKeys:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket

    async def claim(self, key: str, run_id: str) -> str:
        """The id of the key's run: `run_id`, unless another came first. That run may not have started."""
        while True:
            entry = await self._bucket.latest(key)
            if entry and not entry.deleted:
                if not names.is_token(holder := entry.value.decode(errors="replace")):
                    # Its run may exist, so another must not start.
                    raise Conflict(f"the idempotency key's entry {self._bucket.prefix}{key} holds no run id")
                return holder
            try:
                await self._bucket.put(key, run_id.encode(), expect=entry.revision if entry else 0)
            except Conflict:
                continue
            return run_id
