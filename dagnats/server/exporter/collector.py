"""An OTLP/HTTP endpoint."""

import asyncio
import contextlib
import logging
import random
import time
from datetime import UTC
from email.utils import parsedate_to_datetime

import aiohttp

from dagnats.server.exporter import otlp

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 10.0
_BACKOFF_SECONDS_MIN = 0.25
_BACKOFF_SECONDS_MAX = 5.0
_RETRY_AFTER_SECONDS_MAX = 3600.0
# The collector will never take this request. After any other answer, a wrong key's too, the data waits:
# OTLP would drop it, but has in mind a sender whose only queue is its memory.
_FINAL = (400, 404, 405, 413, 415, 422, 501)
_ANSWER_BYTES = 64 << 10
_REJECTION_LOG_SECONDS = 60.0


class Collector:
    def __init__(self, endpoint: str, headers: dict[str, str]) -> None:
        self._endpoint = endpoint.rstrip("/")
        self._session = aiohttp.ClientSession(
            headers=headers | {"Content-Type": "application/x-protobuf"},
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS),
        )
        self._problems: dict[str, str] = {}
        self._quiet_until: dict[str, float] = {}

    async def close(self) -> None:
        await self._session.close()

    async def deliver(self, signal: str, body: bytes) -> None:
        """Try until the collector has taken it or refused it for good."""
        wait = _BACKOFF_SECONDS_MIN
        while (least_wait := await self._post(signal, body)) is not None:
            await asyncio.sleep(max(least_wait, wait * random.uniform(0.8, 1.2)))
            wait = min(2 * wait, _BACKOFF_SECONDS_MAX)

    async def _post(self, signal: str, body: bytes) -> float | None:
        """The least wait before another try, or None if there must be none."""
        url = f"{self._endpoint}/v1/{signal}"
        try:
            async with self._session.post(url, data=body, allow_redirects=False) as response:
                if 200 <= response.status < 300:
                    self._log_change(signal, "")
                    self._log_rejection(signal, otlp.rejection(signal, await _read(response)))
                elif response.status in _FINAL:
                    self._log_change(signal, f"are dropped, since it answers {response.status}")
                else:
                    self._log_change(signal, f"wait, since it answers {response.status}")
                    return retry_after(response.headers.get("Retry-After", ""), time.time())
                return None
        except (aiohttp.ClientError, TimeoutError) as error:
            self._log_change(signal, f"wait, since it cannot be reached ({type(error).__name__})")
            return 0.0

    def _log_change(self, signal: str, problem: str) -> None:
        """Only changes are logged, since each record is one more to export."""
        if problem != self._problems.get(signal, ""):
            self._problems[signal] = problem
            level = logging.WARNING if problem else logging.INFO
            log.log(level, "%s for the collector at %s %s", signal, self._endpoint, problem or "flow again")

    def _log_rejection(self, signal: str, rejection: str) -> None:
        if rejection and time.monotonic() >= self._quiet_until.get(signal, 0):
            self._quiet_until[signal] = time.monotonic() + _REJECTION_LOG_SECONDS
            log.warning("%s for the collector at %s: %s", signal, self._endpoint, rejection)


async def _read(response: aiohttp.ClientResponse) -> bytes:
    """The request was accepted, so an answer that breaks off is no reason to repeat it."""
    try:
        return await response.content.readexactly(_ANSWER_BYTES)
    except asyncio.IncompleteReadError as short:
        return short.partial
    except (aiohttp.ClientError, TimeoutError):
        return b""


def retry_after(header: str, now: float) -> float:
    """In seconds. The header holds a number of them, or a date."""
    seconds = 0.0
    with contextlib.suppress(ValueError, OverflowError):
        if header.isdecimal():
            seconds = float(header)
        else:
            date = parsedate_to_datetime(header)
            seconds = date.replace(tzinfo=date.tzinfo or UTC).timestamp() - now
    return min(max(seconds, 0.0), _RETRY_AFTER_SECONDS_MAX)
