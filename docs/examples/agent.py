"""A model reads a folder and proposes a file, which is written if you approve: python agent.py FOLDER GOAL

OPENAI_BASE_URL and OPENAI_MODEL name the endpoint and the model. OPENAI_API_KEY is sent if it is set.
"""

import argparse
import asyncio
import json
import os
import sys
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import aiohttp

from dagnats import Client, DagNatsError, PermanentError, Retry, TaskContext, Worker, Workflow

MAX_LISTED = 500
MAX_READ = 20_000
INSTRUCTIONS = "You work in a folder of text files. Read what you need. Then propose one file, or answer."

worker = Worker()


@dataclass
class Job:
    folder: str
    goal: str


@dataclass
class Outcome:
    """A file to write, or with no `path` an answer."""

    path: str
    text: str


@dataclass
class Writing:
    folder: str
    file: Outcome


def tool(name: str, description: str, *parameters: str) -> dict[str, Any]:
    properties = {parameter: {"type": "string"} for parameter in parameters}
    schema = {"type": "object", "properties": properties, "required": list(parameters)}
    return {"type": "function", "function": {"name": name, "description": description, "parameters": schema}}


TOOLS = [
    tool("list_files", "List the paths of the files."),
    tool("read_file", f"Read the first {MAX_READ} characters of a file.", "path"),
    tool("propose_file", "Ask a person to write this file. This ends your work.", "path", "text"),
]


async def ask_model(messages: list[Any]) -> Any:
    url = os.environ["OPENAI_BASE_URL"].rstrip("/") + "/chat/completions"
    key = os.environ.get("OPENAI_API_KEY")
    request = {"model": os.environ["OPENAI_MODEL"], "messages": messages, "tools": TOOLS}
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    async with aiohttp.request("POST", url, json=request, headers=headers) as response:
        if not response.ok:
            may_pass = response.status in (408, 429) or response.status >= 500
            reason = f"the model answered {response.status}: {(await response.text())[:300]}"
            raise ConnectionError(reason) if may_pass else PermanentError(reason)
        return (await response.json())["choices"][0]["message"]


def is_offered(folder: Path, file: Path) -> bool:
    """The model chooses the paths, so keep it inside the folder and away from hidden files such as .env."""
    target = file.resolve()
    return folder in target.parents and not any(part[0] == "." for part in target.relative_to(folder).parts)


def locate(folder: Path, path: str) -> Path:
    if not is_offered(folder, folder / path):
        raise ValueError(f"{path} is hidden or outside the folder")
    return (folder / path).resolve()


def use_tool(folder: Path, name: str, arguments: str) -> str | Outcome:
    """A mistake goes back to the model as text, for it to mend in the next round."""
    try:
        match name, json.loads(arguments or "{}"):
            case "list_files", _:
                files = (file for file in folder.rglob("*") if file.is_file() and is_offered(folder, file))
                return "\n".join(sorted(str(file.relative_to(folder)) for file in islice(files, MAX_LISTED)))
            case "read_file", {"path": str(path)}:
                with locate(folder, path).open(encoding="utf-8", errors="replace") as file:
                    return file.read(MAX_READ)
            case "propose_file", {"path": str(path), "text": str(text)}:
                return Outcome(str(locate(folder, path).relative_to(folder)), text)
            case _:
                return "error: no such tool, or wrong arguments"
    except (OSError, ValueError) as error:
        return f"error: {error}"


@worker.task
async def think(job: Job, ctx: TaskContext) -> Outcome:
    """One round: one call to the model, and the tools that it asks for."""
    opening = [{"role": "system", "content": INSTRUCTIONS}, {"role": "user", "content": job.goal}]
    messages = ctx.previous() or opening
    reply = await ask_model(messages)
    if not reply.get("tool_calls"):
        return Outcome("", reply.get("content") or "")
    messages.append(reply)
    for call in reply["tool_calls"]:
        name, arguments = call["function"]["name"], call["function"]["arguments"]
        await ctx.stream(f"{name} {arguments}\n")
        result = await asyncio.to_thread(use_tool, Path(job.folder).resolve(), name, arguments)
        if isinstance(result, Outcome):
            return result
        messages.append({"role": "tool", "tool_call_id": call["id"], "content": result})
    return ctx.continue_loop(messages)


@worker.task
def write_file(writing: Writing) -> str:
    file = locate(Path(writing.folder).resolve(), writing.file.path)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(writing.file.text, encoding="utf-8")  # the same text if this runs twice
    return f"wrote {writing.file.path}"


flow = Workflow("folder-agent", input_schema=Job)
thought = flow.agent_loop(think, max_iterations=20, retries=Retry(6, delay="500ms", backoff="exponential"))
with flow.when(thought.output("path") != ""):
    review = flow.approval(description="Write this file", input=thought, timeout="1d")
    written = flow.step(write_file, after=review, input={"folder": flow.input("folder"), "file": thought})
flow.output(flow.first(written, thought.output("text")))


def show(text: str) -> None:
    """Without control characters, with which a model could hide a part of its proposal."""
    print("".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text), flush=True)


async def main(job: Job) -> None:
    async with Client() as client, worker:
        run = await client.start(await client.register(flow), job)
        async for event in run.events(follow=True):
            if event.type == "step.failed":
                show(f"{event.step_id} failed on attempt {event.attempt}: {event.payload['error']}")
            elif event.type == "step.completed" and event.step_id == thought.id and event.payload["path"]:
                show(f"The model proposes {event.payload['path']}:\n\n{event.payload['text']}\n")
            elif event.type == "approval.requested":
                show("\n".join(f"dagnats run {verb} {run.id} {review.id}" for verb in ("approve", "reject")))
        show(await run.result())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("goal")
    given = parser.parse_args()
    if not (os.environ.get("OPENAI_BASE_URL") and os.environ.get("OPENAI_MODEL")):
        sys.exit("error: set OPENAI_BASE_URL and OPENAI_MODEL")
    if not given.folder.is_dir():
        sys.exit(f"error: {given.folder} is not a folder")
    try:
        asyncio.run(main(Job(str(given.folder.resolve()), given.goal)))
    except DagNatsError as error:
        sys.exit(f"error: {error}")
