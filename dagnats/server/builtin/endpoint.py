"""The `http` worker: sends each task's input to a URL."""

import asyncio

import aiohttp
from msgspec import Raw

from dagnats.errors import RetryAfter
from dagnats.protocol.times import SECOND, format_duration
from dagnats.server.builtin.config import BuiltinTask
from dagnats.server.builtin.output import MAX_EXCERPT_BYTES, as_output, require_capacity, with_excerpt
from dagnats.worker import TaskContext
from dagnats.worker.runner import AttemptFailed


def open_session() -> aiohttp.ClientSession:
    """Each task's own settings bound its time and connections. No cookie passes from one run to another."""
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(),
    )


class Endpoint:
    """Its errors are stored with the run, so they name the host but not the URL, which may hold a secret."""

    def __init__(self, task: BuiltinTask, session: aiohttp.ClientSession) -> None:
        self._task, self._session = task, session

    async def __call__(self, data: Raw, ctx: TaskContext) -> object:
        task = self._task
        try:
            async with asyncio.timeout(task.timeout / SECOND):
                return as_output(await self._request(bytes(data), ctx))
        except TimeoutError:
            raise AttemptFailed(
                f"{task.target} did not answer within {format_duration(task.timeout)}"
            ) from None
        except aiohttp.ClientConnectorError as error:
            raise AttemptFailed(f"cannot reach {task.target}: {error.os_error}") from None
        except (aiohttp.ClientError, OSError) as error:
            raise AttemptFailed(f"the request to {task.target} failed: {type(error).__name__}") from None

    async def _request(self, data: bytes, ctx: TaskContext) -> bytes:
        task, has_body = self._task, self._task.http_method != "GET"
        headers = {
            "Content-Type": "application/json" if has_body else "",
            "Dagnats-Run-Id": ctx.run_id,
            "Dagnats-Step-Id": ctx.step_id,
            "Dagnats-Retry-Count": str(ctx.attempt - 1),
            "traceparent": ctx.traceparent,
            "tracestate": ctx.tracestate,
        }
        async with self._session.request(
            task.http_method,
            task.http,
            data=data if has_body else None,
            headers={name: value for name, value in headers.items() if value},
            allow_redirects=False,
        ) as response:
            if not 200 <= response.status < 300:
                raise await self._refusal(response)
            body = bytearray()
            async for chunk in response.content.iter_any():
                body += chunk
                require_capacity(body)
        return bytes(body)

    async def _refusal(self, response: aiohttp.ClientResponse) -> Exception:
        said = await response.content.read(MAX_EXCERPT_BYTES)
        problem = with_excerpt(f"{self._task.target} answered {response.status}", said)
        delay = response.headers.get("Retry-After", "")
        if response.status in (429, 503) and delay.isdecimal() and len(delay) < 10:
            return RetryAfter(int(delay), problem)
        return AttemptFailed(problem)
