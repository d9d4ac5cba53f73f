"""Workers take tasks without the buckets of checkpoints and signals. Only a call that needs one fails."""

from dagnats.errors import InvalidInput, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.kv import Bucket, Entry


class MissingBucket(InvalidInput):
    """Not `Unavailable`, which a worker would wait out for ever."""

    def __init__(self, bucket: Bucket) -> None:
        name = bucket.stream.removeprefix("KV_")
        super().__init__(f"the bucket {name} does not exist: restart `dagnats serve` to make it")


async def get(bucket: Bucket, key: str) -> Entry | None:
    try:
        return await bucket.get(key)
    except api.ApiError as error:
        if error.code == api.STREAM_NOT_FOUND:
            raise MissingBucket(bucket) from None
        raise


async def put(bucket: Bucket, key: str, value: bytes, headers: str = "") -> None:
    try:
        await bucket.put(key, value, headers=headers)
    except Unavailable:
        if await is_missing(bucket):
            raise MissingBucket(bucket) from None
        raise


async def is_missing(bucket: Bucket) -> bool:
    return await api.find(bucket.connection, f"STREAM.INFO.{bucket.stream}") is None
