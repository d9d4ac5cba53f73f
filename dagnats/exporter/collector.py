"""An OTLP/HTTP endpoint."""

import asyncio
import logging

import aiohttp

log = logging.getLogger(__name__)

_TIMEOUT = 10.0
_FIRST_WAIT = 0.25
_LONGEST_WAIT = 5.0
# The collector will never take this request. After any other answer, a wrong key's too, the data waits.
_FINAL = (400, 404, 405, 413, 415, 422, 501)


class Collector:
    def __init__(self, endpoint: str, headers: dict[str, str]) -> None:
        self._endpoint = endpoint.rstrip("/")
        self._session = aiohttp.ClientSession(
            headers=headers | {"Content-Type": "application/x-protobuf"},
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
        )
        self._troubles: dict[str, str] = {}

    async def close(self) -> None:
        await self._session.close()

    async def deliver(self, signal: str, body: bytes) -> None:
        """Try until the collector has taken it or refused it for good."""
        wait = _FIRST_WAIT
        while True:
            try:
                url = f"{self._endpoint}/v1/{signal}"
                async with self._session.post(url, data=body, allow_redirects=False) as response:
                    status = response.status
            except (aiohttp.ClientError, TimeoutError) as error:
                self._note(signal, f"wait, since it cannot be reached ({type(error).__name__})")
            else:
                if 200 <= status < 300:
                    self._note(signal, "")
                    return
                if status in _FINAL:
                    self._note(signal, f"are dropped, since it answers {status}")
                    return
                self._note(signal, f"wait, since it answers {status}")
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)

    def _note(self, signal: str, trouble: str) -> None:
        """Only changes are logged, since each record is one more to export."""
        if trouble != self._troubles.get(signal, ""):
            self._troubles[signal] = trouble
            level = logging.WARNING if trouble else logging.INFO
            log.log(level, "%s for the collector at %s %s", signal, self._endpoint, trouble or "flow again")
