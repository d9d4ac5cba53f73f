"""A job is a task on a thread of its own. All that is known of it is in NATS, so any process can answer.

A queued message cannot be looked up by its thread, so a receipt in a third stream says that the job exists.
"""

import contextlib
from collections.abc import AsyncGenerator, Mapping
from typing import Any, Literal

from msgspec import Struct

from dagnats.channel import layout
from dagnats.channel.events import COMPLETE, ENDINGS, ERROR, AgentEvent, ThreadReader, read_event
from dagnats.channel.messages import encode_message, store_message
from dagnats.errors import InvalidInput, NotFound
from dagnats.jetstream import api
from dagnats.jetstream.message import Stored
from dagnats.jetstream.publisher import Publisher
from dagnats.store.lazy_connection import create_missing

JobStatus = Literal["queued", "running", "waiting", "completed", "failed"]

_RECEIPTS = "AGENT_JOBS"
_STREAMS = (
    *layout.STREAMS,
    {
        "name": _RECEIPTS,
        "subjects": ["dagnats.jobs.>"],
        "storage": "file",
        "max_age": layout.MAX_AGE_NS,
        "max_msgs_per_subject": 1,
    },
)
_STATUSES: dict[str, JobStatus] = {
    COMPLETE: "completed",
    ERROR: "failed",
    "question": "waiting",
    "checkpoint": "waiting",
}


class Job(Struct, omit_defaults=True):
    """`event` is the one that decides the status: the last `complete` or `error`, else the last of all."""

    job_id: str
    agent: str
    status: JobStatus
    event: AgentEvent | None = None


class Jobs:
    """The jobs of one agent."""

    def __init__(self, publisher: Publisher, agent_name: str) -> None:
        self._publisher, self._connection = publisher, publisher.connection
        self._agent, self._subject = agent_name, layout.channel_in_subject(agent_name)

    async def submit(self, job_id: str, fields: Mapping[str, Any]) -> Job:
        """Queue the task, unless this job exists already."""
        data = encode_message({**fields, "type": layout.TASK, "thread_id": job_id})
        with contextlib.suppress(NotFound):
            return await self.get(job_id)
        await create_missing(self._connection, _STREAMS)
        # The task first: whoever repeats a submission that died half-way then loses nothing, and its id
        # keeps the task from being queued twice within the stream's duplicate window.
        message_id = f"job.{self._agent}.{layout.thread_suffix(job_id)}"
        await store_message(self._publisher, self._subject, data, message_id)
        await self._publisher.store(self._receipt(job_id), b"")
        return Job(job_id, self._agent, "queued")

    async def send(self, job_id: str, fields: Mapping[str, Any]) -> None:
        """A later message on the job's thread, such as an answer."""
        if fields.get("type") not in layout.MESSAGE_TYPES:
            raise InvalidInput(f"a message needs a type, one of {', '.join(layout.MESSAGE_TYPES)}")
        data = encode_message({**fields, "thread_id": job_id})
        await self.last_event(job_id)
        await store_message(self._publisher, self._subject, data)

    async def get(self, job_id: str) -> Job:
        last = await self.last_event(job_id)
        if last is None:
            return Job(job_id, self._agent, "queued")
        event = read_event(last)
        if event is None or event.event_type not in ENDINGS:
            async with contextlib.aclosing(self._read(job_id, 0, follow=False)) as events:
                async for _, each in events:
                    if each.event_type in ENDINGS or event is None or event.event_type not in ENDINGS:
                        event = each
        return Job(job_id, self._agent, _STATUSES.get(event.event_type if event else "", "running"), event)

    async def last_event(self, job_id: str) -> Stored | None:
        """Raises NotFound if there is no such job or thread."""
        last = await self._last(layout.OUT, layout.channel_out_subject(self._agent, job_id))
        if last is None and not await self._last(_RECEIPTS, self._receipt(job_id)):
            raise NotFound(f"agent {self._agent} has no job {job_id}")
        return last

    async def events(
        self, job_id: str, *, after: int = 0, follow: bool = True
    ) -> AsyncGenerator[tuple[int, AgentEvent], None]:
        """With their stream sequences: all of a job that has ended, else with `follow` until it ends."""
        follow = follow and (await self.get(job_id)).status not in ("completed", "failed")
        async with contextlib.aclosing(self._read(job_id, after, follow=follow)) as events:
            async for seq, event in events:
                yield seq, event
                if follow and event.event_type in ENDINGS:
                    return

    def _read(self, job_id: str, after: int, *, follow: bool) -> AsyncGenerator[tuple[int, AgentEvent], None]:
        subject = layout.channel_out_subject(self._agent, job_id)
        return ThreadReader(self._connection, subject).read(after=after, follow=follow)

    def _receipt(self, job_id: str) -> str:
        return f"dagnats.jobs.{self._agent}.{layout.thread_suffix(job_id)}"

    async def _last(self, stream: str, subject: str) -> Stored | None:
        try:
            return await api.get_message(self._connection, stream, last_by_subj=subject)
        except api.ApiError as error:
            if error.code == api.STREAM_NOT_FOUND:
                return None
            raise
