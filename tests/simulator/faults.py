"""What goes wrong. Each fault ends with one orchestrator, and with every link sound."""

import asyncio
import contextlib

from dagnats.jetstream.message import Message
from dagnats.protocol import subjects
from dagnats.protocol.times import SECOND
from dagnats.store import snapshots

# Before a write of each of these kinds, or before the write that follows it.
_CRASH_POINTS = ("", "task.", "history.", "sleep.", "$KV.", "$KV.workflow_runs.", "$JS.ACK.", "$JS.API.")
_WORKER_CRASH_POINTS = ("", "task.", "history.", "$JS.ACK.", "$JS.API.CONSUMER.MSG.NEXT.")
# Past the duplicate window of the log, and past that of the task queues.
_DOWNTIMES = (0.0, 0.5, 6.0, 6.0, 125.0)


def crash_at_write(process, number, prefix="", *, after=False, noticed_after=0.0):
    """Kill it at its `number`th write from now on whose subject has the prefix."""
    seen = 0

    def count(message):
        nonlocal seen
        was_due = seen == number
        seen += message.subject.startswith(prefix)
        if was_due or (seen == number and not after):
            process.kill(noticed_after)

    process.link.before_write = count


async def _crash(dice, victim, points):
    # The server goes on sending to a node that has lost its power.
    noticed_after, point = dice.pick(0.0, 20.0), dice.pick(*points)
    crash_at_write(victim, 1 + dice.below(4), point, after=dice.chance(50), noticed_after=noticed_after)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(5):
            await victim.dead.wait()
    victim.kill(noticed_after)


def _any_link(world):
    return world.orchestrator.link if world.dice.chance(50) else world.fleet.strike().link


async def crash(world):
    await _crash(world.dice, world.orchestrator, _CRASH_POINTS)
    await world.replace_orchestrator(world.dice.pick(*_DOWNTIMES))


async def crash_worker(world):
    await _crash(world.dice, world.fleet.strike(), _WORKER_CRASH_POINTS)


async def stop_worker(world):
    world.fleet.strike().stopping.set()


async def freeze_worker(world):
    """For less than the ack wait, or for longer, so that its tasks run elsewhere too."""
    victim = world.fleet.strike()
    victim.freeze()
    world.loop.call_later(world.dice.pick(1.0, 7.0, 35.0), victim.thaw)


async def shorten_ack_wait(world):
    """As a Go worker may. Until the others notice, their tasks are delivered twice at once."""
    for process in world.fleet.living:
        process.was_struck = True
    consumers = [each for each in world.server.task_consumers.values() if each.stream.name == subjects.TASKS]
    before = [consumer.config["ack_wait"] for consumer in consumers]
    for consumer in consumers:
        consumer.config["ack_wait"] = world.dice.pick(SECOND // 5, SECOND)
    await asyncio.sleep(world.dice.seconds(5))
    for consumer, ack_wait in zip(consumers, before, strict=True):
        consumer.config["ack_wait"] = ack_wait


async def double_tasks(world):
    """As when an orchestrator sends them again past the duplicate window: both copies look new."""
    queue = world.server.streams[subjects.TASKS]
    for process in world.fleet.living:
        process.was_struck = True
    for stored in queue.live():
        queue.store(Message(stored.message.subject, "", stored.message.data, b""))


async def slow_confirmations(world):
    link = _any_link(world)
    link.confirmation_delay = world.dice.pick(0.3, 3.0, 7.0)
    world.loop.call_later(world.dice.seconds(10), setattr, link, "confirmation_delay", 0.002)


async def hit_a_chain(world):
    """Chains are short, so this waits for a worker to go on with one, and strikes just then."""
    dice, hit = world.dice, []

    def strike(link, message):
        victim = next((each for each in world.fleet.living if each.link is link), None)
        if hit or not victim or b'"chained":true' not in message.data or dice.chance(40):
            return
        hit.append(victim)
        victim.was_struck, later = True, world.loop.call_later
        delay = dice.seconds(dice.pick(0.0, 0.01, 0.3))
        match dice.pick("kill", "kill", "freeze", "stop", "lose", "slow"):
            case "kill":
                later(delay, victim.kill, dice.pick(0.0, 20.0))
            case "freeze":
                later(delay, victim.freeze)
                later(dice.pick(1.0, 7.0, 35.0), victim.thaw)
            case "stop":
                later(delay, victim.stopping.set)
            case "lose":
                link.loss = 100
                later(dice.pick(0.05, 3.0), setattr, link, "loss", 0)
            case "slow":  # so the result is sent twice, and answered twice
                link.confirmation_delay = dice.pick(3.0, 7.0)
                later(dice.seconds(10), setattr, link, "confirmation_delay", 0.002)

    world.server.observers.append(strike)
    world.add_user()
    await asyncio.sleep(2)
    world.server.observers.remove(strike)


async def hand_over(world):
    await world.orchestrator.hand_over()
    await world.replace_orchestrator(world.dice.pick(*_DOWNTIMES))


async def two_owners(world):
    """The old owner is not fenced off. It fights for its shards, and its writes may be held up."""
    dice, old = world.dice, world.orchestrator
    world.invariants.had_two_owners = True
    stall = dice.pick(0.0, 1.0, 7.0)
    old.link.stall(stall, sending=True, receiving=dice.chance(50))
    world.start_orchestrator()
    await asyncio.sleep(stall + dice.seconds(3))
    old.kill()


async def reconnect(world):
    link = _any_link(world)
    await link.disconnect()
    await asyncio.sleep(world.dice.pick(0.05, 1.0, 6.0))
    if not link.is_dead:
        await link.connect()


async def lose_messages(world):
    link = _any_link(world)
    link.loss = world.dice.pick(3, 10, 40)
    await asyncio.sleep(world.dice.seconds(8))
    link.loss = 0


async def slow_link(world):
    dice, link = world.dice, _any_link(world)
    link.latency = dice.pick(0.002, 0.05, 0.3)
    link.stall(dice.seconds(7), sending=dice.chance(50), receiving=dice.chance(50))


async def backlog(world):
    """Events are delivered in fits, for longer than this fault's turn lasts."""
    for consumer in world.server.consumers.values():
        consumer.pause = lambda: world.dice.seconds(4) if world.misbehaves(40) else 0


async def fill_stream(world):
    names = (
        subjects.TASKS,
        subjects.TIMERS,
        subjects.HISTORY,
        f"KV_{snapshots.BUCKET}",
        "KV_concurrency_tasks",
    )
    name = world.dice.pick(*names)
    world.server.full.add(name)
    world.loop.call_later(world.dice.seconds(8), world.server.full.discard, name)


async def spoil_snapshots(world):
    bucket = world.server.bucket(snapshots.BUCKET)
    for stored in bucket.live():
        if world.dice.chance(50):
            bucket.delete(stored.seq)
        elif world.dice.chance(50):
            message = stored.message
            damaged = message.data.replace(b"running", b"pending").replace(b"s0", b"s1")
            stored.message = Message(message.subject, "", damaged, message.raw_headers)


FAULTS = (
    *(crash,) * 4,
    hand_over,
    two_owners,
    two_owners,
    reconnect,
    lose_messages,
    slow_link,
    backlog,
    fill_stream,
    spoil_snapshots,
    spoil_snapshots,
    *(crash_worker, stop_worker) * 2,
    freeze_worker,
    shorten_ack_wait,
    slow_confirmations,
    lose_messages,
)
FUNCTION_FAULTS = (
    *FAULTS,
    *(crash_worker, freeze_worker, shorten_ack_wait, slow_confirmations, lose_messages, reconnect),
    *(double_tasks,) * 4,
)
CHAIN_FAULTS = (*FAULTS, *(hit_a_chain,) * 20, double_tasks)
