"""What a NATS server lacks for a node, a worker or a client. Looking changes nothing on it."""

import contextlib
import os

import uvloop
from msgspec import Struct

from dagnats.errors import DagNatsError
from dagnats.jetstream import api, consumers
from dagnats.jetstream.connection import Connection
from dagnats.jetstream.options import NatsOptions
from dagnats.jetstream.server_errors import Refused
from dagnats.protocol import subjects
from dagnats.server.supervisor.settings import Settings
from dagnats.server.supervisor.store_setup import StoreSetup
from dagnats.store import permissions, probes, resources
from dagnats.store.layout import read_layout
from dagnats.store.permissions import Kind

_CONNECTIONS = {"orchestrator": 3, "bridge": 2}  # the most that each process opens
_SUBSCRIPTIONS_PER_SHARD = 5
_OTHER_SUBSCRIPTIONS = 16


class Finding(Struct):
    check: str
    text: str  # the cause and the cure
    fatal: bool = True  # else a warning


class CheckedSetup(StoreSetup):
    """For a NATS that is not our own: sets nothing up for a node that could not work."""

    def main(self) -> None:
        with probes.quietly():
            refusal = uvloop.run(_find_refusal(self._settings))
        if refusal:
            os.write(self._input, refusal.encode())
        else:
            super().main()


async def examine(options: NatsOptions, kind: Kind, settings: Settings | None) -> list[Finding]:
    """`settings` are those of a node, and None for another kind."""
    findings: list[Finding] = []
    try:
        connection = await Connection.open(options, "dagnats-doctor", connect_timeout=0.5)
        try:
            denied = await probes.find_denied(connection, permissions.needed_by(kind))
            findings += [Finding("permissions", probes.describe([permission])) for permission in denied]
            findings += await _examine_store(connection, settings)
        finally:
            await connection.close()
        findings += await _examine_limits(options, settings) if settings else []
    except DagNatsError as error:
        findings.append(Finding("connection", str(error)))
    return findings


async def _find_refusal(settings: Settings) -> str:
    """Why this node can never work with this user. Empty if it can, or if NATS is away."""
    try:
        connection = await Connection.open(settings.nats, "dagnats-set-up", connect_timeout=0)
        try:
            await probes.require_permissions(connection, "node")
        finally:
            await connection.close()
        return next((finding.text for finding in await _examine_limits(settings.nats, settings)), "")
    except Refused as error:
        return str(error)
    except DagNatsError:
        return ""  # the set-up waits for NATS, and says what is wrong


async def _examine_store(connection: Connection, settings: Settings | None) -> list[Finding]:
    try:
        if settings is None:
            await read_layout(connection)
            return []
        problems = await resources.find_problems(
            connection, shards=settings.shards, replicas=settings.replicas, store_budget=settings.store_budget
        )
    except DagNatsError as error:
        return [Finding("jetstream", str(error))]
    findings = [Finding("jetstream", problem.text, problem.fatal) for problem in problems]
    with contextlib.suppress(DagNatsError):  # there is no store yet, or the cause is among the findings
        findings += await _examine_shards(connection)
    return findings


async def _examine_shards(connection: Connection) -> list[Finding]:
    findings, stream = [], subjects.HISTORY
    for name in map(subjects.shard_consumer, range((await read_layout(connection)).shards)):
        if info := await api.find(connection, f"CONSUMER.INFO.{stream}.{name}"):
            fault = consumers.unfit(stream, name, info["config"], pinned=True)
            if fault := fault or consumers.paused(stream, name, info):
                findings.append(Finding("jetstream", fault))
    return findings


def connections_of(settings: Settings) -> int:
    from dagnats.server import timer  # only here, or the supervisor would pass its code to every process

    each = _CONNECTIONS | {"timer": timer.CONNECTIONS}
    counts = {"orchestrator": settings.orchestrators, "timer": 1, "bridge": settings.bridges}
    helpers = 1 + 2 * bool(settings.builtin_tasks) + 2 * bool(settings.otlp_endpoint)
    return helpers + sum(each[role] * counts[role] for role in settings.roles)


async def _examine_limits(options: NatsOptions, settings: Settings) -> list[Finding]:
    findings = []
    shards = (settings.shards or resources.DEFAULT_SHARDS) if "orchestrator" in settings.roles else 0
    subscriptions = _SUBSCRIPTIONS_PER_SHARD * shards + _OTHER_SUBSCRIPTIONS
    if not await probes.allows_subscriptions(options, subscriptions):
        text = (
            f"NATS allows a connection fewer than the {subscriptions} subscriptions that this node needs: "
            "raise max_subscriptions of the server, the account or the user"
        )
        findings.append(Finding("limits", text))
    connections = connections_of(settings)
    if (capacity := await probes.count_connections(options, connections)) < connections:
        text = (
            f"NATS has room for {capacity} more connections, and this node needs {connections}: "
            "raise max_connections of the server or the account, or lower --orchestrators"
        )
        findings.append(Finding("limits", text))
    return findings
