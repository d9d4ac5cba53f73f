"""Sagas across runs, with real handlers."""

import pytest

from dagnats import PermanentError, RunFailed, TaskContext, Worker, Workflow
from dagnats.testing import Simulation


async def test_a_grandchild_is_undone_first_and_a_shared_compensator_starts_afresh():
    worker, undone = Worker(), []

    @worker.task
    async def book(_, ctx: TaskContext):
        return ctx.step_id

    @worker.task
    async def unbook(call: dict, ctx: TaskContext):
        if not await ctx.load_checkpoint(bool):
            undone.append(call["original_output"])
            await ctx.checkpoint(True)

    @worker.task
    async def pay():
        raise PermanentError("declined")

    seat, trip, order = Workflow("seat"), Workflow("trip"), Workflow("order")
    seat.sleep("1d", after=seat.step(book, id="seat", compensate=unbook))
    undo = trip.step(unbook)
    car = trip.step(book, id="car", compensate=undo, after=trip.step(book, id="room", compensate=undo))
    trip.sub_workflow(seat, after=car)
    order.sub_workflow(trip, after=order.step(book, id="order", compensate=unbook))
    order.step(pay, after=order.sleep("1h"))

    async with Simulation(worker) as sim:
        for flow in (seat, trip, order):
            await sim.register(flow)
        run = await sim.start("order")
        with pytest.raises(RunFailed, match="declined"):
            await run.result()
        assert await run.status() == "compensated"
    assert undone == ["seat", "car", "room", "order"]
