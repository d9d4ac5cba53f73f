"""A page that shows an answer as it is written. Reloading it, or losing the connection, loses no word."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from pathlib import Path
from typing import Annotated

from fastapi import Body, FastAPI, Header, HTTPException
from fastapi.responses import FileResponse, StreamingResponse

from dagnats import Client, DagNatsError, InvalidInput, NotFound, RunHandle, TaskContext, Worker

worker = Worker()
client = Client()


async def model(question: str) -> AsyncIterator[str]:
    """Call your model here. This one only says the question backwards."""
    for word in reversed(question.split()):
        await asyncio.sleep(0.1)
        yield f"{word} "


@worker.task(retries=2)
async def answer(question: str, ctx: TaskContext) -> str:
    await ctx.stream(None)  # a retry begins anew, so the page must drop what it has
    words = []
    async for word in model(question):
        words.append(word)
        await ctx.stream(word)
    return "".join(words)


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with client:
        yield


app = FastAPI(lifespan=lifespan)


@app.get("/")
async def page() -> FileResponse:
    return FileResponse(Path(__file__).with_suffix(".html"))


@app.post("/questions", status_code=202)
async def ask(question: Annotated[str, Body(embed=True, max_length=10_000)]) -> dict[str, str]:
    run = await client.start(answer, question)
    return {"id": run.id}


@app.get("/answers/{run_id}")
async def follow(run_id: str, last_event_id: Annotated[int, Header()] = 0) -> StreamingResponse:
    run = client.run(run_id)
    try:
        is_an_answer = (await run.describe())["workflow_id"] == "task.answer"
    except (NotFound, InvalidInput):
        is_an_answer = False
    if not is_an_answer:
        raise HTTPException(404, "no such answer")
    return StreamingResponse(events(run, last_event_id), media_type="text/event-stream")


async def events(run: RunHandle, seen: int) -> AsyncIterator[str]:
    """A replay always has the same order, so a chunk's number tells a browser where to go on."""
    number = 0
    try:
        async with aclosing(run.stream(replay=True)) as chunks:
            async for chunk in chunks:
                if (number := number + 1) > seen:
                    yield f"id: {number}\ndata: {json.dumps(chunk.value)}\n\n"
    except DagNatsError:
        pass  # the chunks are gone, but the result has the whole text
    try:
        yield f"event: done\ndata: {json.dumps(await run.result())}\n\n"
    except DagNatsError:
        yield "event: failed\ndata: null\n\n"
