"""`dagnats channel`."""

import asyncio
import contextlib
from typing import Any

import click

from dagnats.channel import AgentChannel, AgentEvent, channel_out_subject
from dagnats.channel.events import ENDINGS, ERROR, ThreadReader
from dagnats.channel.layout import MESSAGE_TYPES, STREAMS, TASK
from dagnats.cli.output import local_time, print_json, report, say
from dagnats.cli.session import fail, json_option, nats_option, parse_pairs, read_payload
from dagnats.errors import InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol import names, wire
from dagnats.protocol.codec import decoder_for
from dagnats.store.lazy_connection import Link


@click.group()
def channel() -> None:
    """Send messages to an agent, and read its events."""


@channel.command()
@click.argument("agent")
@click.argument("words", nargs=-1, metavar="[BODY] [KEY=VALUE]...")
@click.option("--thread", help="The thread's id.  [default: the body's, or for a task a new one]")
@click.option("--type", "kind", type=click.Choice(MESSAGE_TYPES), help="[default: the body's, or task]")
@json_option
@nats_option
def send(
    agent: str,
    words: tuple[str, ...],
    thread: str | None,
    kind: str | None,
    as_json: bool,
    nats_url: str | None,
) -> None:
    """Send a message, and print its thread's id. BODY is a JSON object, @FILE, or - for standard input.

    \b
    Examples:
      dagnats channel send planner goal="Add a database"
      dagnats channel send planner --thread t-17 --type answer '{"size": 20}'
    """
    body = _read_body(words)
    body["type"] = kind or body.get("type", TASK)
    if body["type"] not in MESSAGE_TYPES:
        raise InvalidInput(f"unknown type {body['type']!r:.80}: use one of {', '.join(MESSAGE_TYPES)}")
    if thread is not None:
        body["thread_id"] = thread
    elif "thread_id" not in body:
        if body["type"] != TASK:
            raise click.UsageError(f"a message of type {body['type']} needs --thread")
        body["thread_id"] = names.new_id()

    async def publish() -> None:
        opened = AgentChannel(agent, nats=NatsOptions.from_environment(nats_url))
        try:
            await opened.publish(body)
        finally:
            await opened.close()

    asyncio.run(publish())
    report({"agent": agent, "thread_id": body["thread_id"]}, body["thread_id"], as_json)


@channel.command()
@click.argument("agent")
@click.argument("thread")
@click.option("--follow", "-f", is_flag=True, help="Carry on past `complete` and `error`.")
@click.option("--no-wait", is_flag=True, help="Print the events that are stored, and stop.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, one event a line.")
@nats_option
def tail(agent: str, thread: str, follow: bool, no_wait: bool, as_json: bool, nats_url: str | None) -> None:
    """Print a thread's events from its first, until it ends with `complete` or `error`.

    The exit status is 1 if it ends with `error`.

    \b
    Example:
      dagnats channel tail planner "$(dagnats channel send planner goal=ship)"
    """
    if follow and no_wait:
        raise click.UsageError("give only one of --follow and --no-wait")

    subject = channel_out_subject(agent, thread)

    async def read() -> str:
        link = Link(NatsOptions.from_environment(nats_url), "cli", STREAMS)
        try:
            connection = (await link.open()).connection
            # What is stored comes whole, also where the agent carried on after an ending.
            last_seq, ending = 0, ""
            async for seq, event in ThreadReader(connection, subject).read(follow=False):
                _print_event(event, as_json)
                last_seq, ending = seq, event.event_type if event.event_type in ENDINGS else ending
            if no_wait or (ending and not follow):
                return ending
            async with contextlib.aclosing(ThreadReader(connection, subject).read(after=last_seq)) as events:
                while True:
                    _, event = await anext(events)
                    _print_event(event, as_json)
                    if event.event_type in ENDINGS and not follow:
                        return event.event_type
        finally:
            await link.close()

    if asyncio.run(read()) == ERROR:
        fail()


def _read_body(words: tuple[str, ...]) -> dict[str, Any]:
    if not (words and (words[0] == "-" or words[0].lstrip().startswith(("{", "[", "@")))):
        return dict(parse_pairs(words))
    try:
        body: dict[str, Any] = decoder_for(dict[str, Any])(read_payload(words[0]))
    except InvalidInput as error:
        raise InvalidInput(f"BODY must be a JSON object: {error}") from None
    return body | parse_pairs(words[1:])


def _print_event(event: AgentEvent, as_json: bool) -> None:
    if as_json:
        print_json(event, indent=-1)
        return
    data = "" if event.data is None else wire.encode(event.data).decode()
    text = "  ".join(filter(None, (event.message, data)))
    say(f"{local_time(event.timestamp)}  {event.event_type:<10}  {text}".rstrip())
