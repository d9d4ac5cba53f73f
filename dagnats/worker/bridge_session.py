"""The worker's side of the bridge's HTTP routes."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable
from urllib.parse import urlsplit

import aiohttp
import msgspec

from dagnats.errors import Conflict, DagNatsError, InvalidInput, NotFound, TooLarge, Unavailable
from dagnats.protocol import wire
from dagnats.protocol.bridge import MAX_BATCH, MAX_POLL_MS, Outcome, Resolve
from dagnats.runtime import forks
from dagnats.runtime.retry import RETRY_SECONDS

_BATCH_BYTES = 256 << 10
_TIMEOUT = aiohttp.ClientTimeout(sock_connect=10, sock_read=MAX_POLL_MS / 1000)

_decode_outcomes = msgspec.json.Decoder(list[Outcome]).decode

# Gets None once the bridge has done what was asked, else why it has not.
OnOutcome = Callable[[DagNatsError | None], None]


class WaitTimedOut(Unavailable):
    """The bridge ended a wait with nothing to give."""


_ERRORS: dict[int, type[DagNatsError]] = {
    400: InvalidInput,
    404: NotFound,
    408: WaitTimedOut,
    409: Conflict,
    413: TooLarge,
    429: Unavailable,
}


def _error_for(status: int, text: str) -> DagNatsError:
    kind = Unavailable if status >= 500 else _ERRORS.get(status, DagNatsError)
    return kind(f"the bridge answered {status}: {' '.join(text.split())[:500]}")


class BridgeSession:
    def __init__(self, url: str, token: str) -> None:
        if not _is_plain_http(url):
            raise InvalidInput("bridge_url must look like http://127.0.0.1:8080, with no user or password")
        if not token.isprintable():
            raise InvalidInput("the bridge token holds a control character")
        self._url = url.rstrip("/")
        headers = {"Content-Type": "application/json"} | (
            {"Authorization": f"Bearer {token}"} if token else {}
        )
        self._http = aiohttp.ClientSession(
            headers=headers,
            timeout=_TIMEOUT,
            connector=aiohttp.TCPConnector(limit=0, socket_factory=_new_socket),
        )
        self._outbox: deque[tuple[bytes, OnOutcome]] = deque()
        self._sending: asyncio.Task[None] | None = None

    @property
    def backlog(self) -> int:
        return len(self._outbox)

    @property
    def is_idle(self) -> bool:
        return self._sending is None

    async def close(self, timeout: float) -> None:
        if (sending := self._sending) is not None:
            await asyncio.wait([sending], timeout=timeout)
            sending.cancel()
        await self._http.close()

    @contextlib.asynccontextmanager
    async def open(self, path: str, body: bytes) -> AsyncIterator[aiohttp.ClientResponse]:
        """An answer with status 200. Raises Unavailable for whatever may pass."""
        try:
            async with self._http.post(
                f"{self._url}/v1/{path}", data=body, allow_redirects=False
            ) as response:
                if response.status != 200:
                    raise _error_for(response.status, await response.text(errors="replace"))
                yield response
        except aiohttp.ClientConnectorCertificateError as error:
            raise DagNatsError(f"cannot trust the bridge at {self._url}: {error.certificate_error}") from None
        except (aiohttp.ClientError, OSError) as error:
            cause = str(error) or type(error).__name__
            raise Unavailable(f"cannot reach the bridge at {self._url}: {cause}") from None

    async def post(self, path: str, body: bytes) -> bytes:
        async with self.open(path, body) as response:
            return await response.read()

    def send(self, request: Resolve, on_outcome: OnOutcome) -> None:
        """Requests leave in order, and those made while one is under way share the next."""
        self._outbox.append((wire.encode(request), on_outcome))
        if self._sending is None:
            self._sending = asyncio.create_task(self._send_all(), name="send results")

    async def _send_all(self) -> None:
        try:
            while self._outbox:
                batch = [self._outbox.popleft()]
                size = len(batch[0][0])
                while self._outbox and len(batch) < MAX_BATCH:
                    if (size := size + len(self._outbox[0][0])) > _BATCH_BYTES:
                        break
                    batch.append(self._outbox.popleft())
                errors = await self._send_batch([request for request, _ in batch])
                for (_, on_outcome), error in zip(batch, errors, strict=True):
                    on_outcome(error)
                if any(isinstance(error, Unavailable) for error in errors):
                    await asyncio.sleep(RETRY_SECONDS)
        finally:
            self._sending = None

    async def _send_batch(self, requests: list[bytes]) -> list[DagNatsError | None]:
        try:
            answer = await self.post("tasks/resolve", b'{"resolves":[%b]}' % b",".join(requests))
            outcomes = _decode_outcomes(answer)
            return [None if each.status == 200 else _error_for(each.status, each.error) for each in outcomes]
        except InvalidInput as error:
            if len(requests) == 1:
                return [error]
            return [(await self._send_batch([request]))[0] for request in requests]  # to find the one
        except (DagNatsError, msgspec.DecodeError) as error:  # says nothing about any one task
            return [Unavailable(str(error))] * len(requests)


def _new_socket(address: aiohttp.AddrInfoType) -> socket.socket:
    """A handler's fork must not keep the poll of a dead worker open."""
    made = socket.socket(*address[:3])
    forks.close_in_forks(made.fileno())
    return made


def _is_plain_http(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return (
            parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and "@" not in url
        )
    except ValueError:
        return False
