"""A Pydantic AI agent whose model calls and tool calls are durable steps. A refund needs approval."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, TypeAdapter
from pydantic_ai import Agent, RunContext
from pydantic_ai.messages import ModelResponse
from pydantic_ai.models import infer_model
from pydantic_ai.models.wrapper import WrapperModel

from dagnats import Rejected, Worker, WorkflowContext

MODEL = infer_model(os.environ.get("AGENT_MODEL", "test"))
ORDERS = {1: {"item": "lamp", "euros": 30}, 2: {"item": "desk", "euros": 240}}
RESPONSE = TypeAdapter(ModelResponse)

OrderNumber = Annotated[int, Field(ge=1)]


class DurableModel(WrapperModel):
    """Makes each request a step, so a replay gets the stored response."""

    def __init__(self, ctx: WorkflowContext) -> None:
        super().__init__(MODEL)
        self.ctx = ctx

    async def request(self, *arguments: Any, **keywords: Any) -> ModelResponse:
        async def ask() -> Any:
            async with self.wrapped:
                response = await self.wrapped.request(*arguments, **keywords)
            return RESPONSE.dump_python(response, mode="json")

        # The messages are no arguments of the step: their timestamps differ on every replay.
        return RESPONSE.validate_python(await self.ctx.run(ask, name="model", retries=3, timeout="5m"))

    # Opening and closing the model's HTTP client is I/O, which `ask` does.

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        pass


def read_order(number: int) -> dict[str, Any] | None:
    return ORDERS.get(number)


def pay_back(number: int, euros: int) -> str:
    Path(f"refund-{number}.txt").write_text(f"{euros} euros\n")  # one file an order: safe to repeat
    return f"refunded {euros} euros"


agent = Agent(deps_type=WorkflowContext, instructions="You help the customers of a furniture shop.")


# A tool is replayed with the function, so it is async and leaves its I/O to steps.


@agent.tool
async def find_order(run: RunContext[WorkflowContext], number: OrderNumber) -> dict[str, Any] | str:
    """Look up an order."""
    return await run.deps.run(read_order, number) or "there is no such order"


@agent.tool
async def refund(run: RunContext[WorkflowContext], number: OrderNumber) -> str:
    """Pay an order back in full, if the staff agree."""
    ctx = run.deps
    if (order := await ctx.run(read_order, number)) is None:
        return "there is no such order"
    try:
        await ctx.approval("refund", show={"number": number, **order}, timeout="2d")
    except Rejected as rejection:
        return f"the staff refused: {rejection.body or 'no reason given'}"
    except TimeoutError:
        return "the staff did not answer"
    return await ctx.run(pay_back, number, order["euros"], retries=3)


worker = Worker()


@worker.workflow
async def support(question: str, ctx: WorkflowContext) -> str:
    result = await agent.run(question, model=DurableModel(ctx), deps=ctx)
    return result.output
