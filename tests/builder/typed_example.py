"""Checked by mypy in test_types.py. Each line with an ignore must be an error, and no other."""

from dataclasses import dataclass
from typing import Any, assert_type

from dagnats import Step, TaskContext, Worker, Workflow

worker = Worker()


@dataclass
class Photo:
    path: str


@worker.task
async def list_photos(album: int) -> list[Photo]:
    return [Photo(str(album))]


@worker.task("resize", concurrency=4)
def resize(photo: Photo, ctx: TaskContext) -> str:
    return photo.path


async def publish(thumbs: list[str], *, ctx: TaskContext) -> bool:
    return bool(thumbs)


async def context_only(ctx: TaskContext) -> int:
    return ctx.attempt


def no_input() -> float:
    return 1.0


def join(outputs: dict[str, Any]) -> None:
    pass


flow = Workflow("gallery")
photos = assert_type(flow.step(list_photos), Step[list[Photo]])
thumbs = assert_type(flow.map(resize, over=photos, retries=3), Step[list[str]])
rested = assert_type(flow.sleep("1h", after=thumbs), Step[list[str]])
done = assert_type(flow.step(publish, after=rested, compensate="unpublish"), Step[bool])
album = assert_type(flow.step(context_only, after=done), Step[int])
assert_type(flow.step(no_input, after=done), Step[float])
assert_type(flow.step(join, after=[photos, thumbs]), Step[None])
assert_type(flow.agent(publish, after=thumbs), Step[bool])
assert_type(flow.agent_loop(list_photos, after=album, max_iterations=3), Step[list[Photo]])
assert_type(flow.planner(publish, after=thumbs, max_steps=5), Step[Any])
untyped = assert_type(flow.step("elsewhere", after=photos, skip_if=photos.output("n") > 0), Step[Any])
flow.step(publish, after=untyped)
flow.step(publish, after=[photos])

flow.step(publish, after=photos)  # type: ignore
flow.step(resize, after=photos)  # type: ignore
flow.map(resize, over=thumbs)  # type: ignore
flow.map(resize, over=done)  # type: ignore
flow.agent_loop(list_photos, after=thumbs, max_iterations=3)  # type: ignore
flow.agent_loop(list_photos)  # type: ignore
flow.planner(publish, after=photos, max_steps=5)  # type: ignore
flow.step(publish, retrys=3)  # type: ignore
flow.sleep("1h", retries=3)  # type: ignore


def report(entries: list[dict[str, Any]]) -> int:
    return len(entries)


assert_type(flow.step(publish, input=thumbs, after=photos), Step[bool])
assert_type(flow.step(resize, input={"path": photos.output("0.path")}, after=[done, album]), Step[str])
assert_type(flow.step(resize, input=Photo("a"), after=done), Step[str])
assert_type(flow.step(publish, input=["a"], after=done), Step[bool])
assert_type(flow.step(publish, input=photos.output()), Step[bool])
assert_type(flow.step(publish, input=flow.first(thumbs, [])), Step[bool])
assert_type(flow.step(list_photos, input=7, after=done), Step[list[Photo]])
assert_type(flow.step(no_input, input=None), Step[float])
assert_type(flow.step("elsewhere", input=photos), Step[Any])
assert_type(flow.agent(publish, input=flow.input("thumbs"), after=done), Step[bool])
assert_type(flow.agent_loop(list_photos, input=album, after=done, max_iterations=3), Step[list[Photo]])
assert_type(flow.planner(publish, input=thumbs, after=done, max_steps=5), Step[Any])
assert_type(flow.sleep("1h", input=thumbs, after=done), Step[list[str]])
assert_type(flow.sleep("1h", input=flow.input(), after=done), Step[Any])
flow.approval(timeout="1d", input=photos, when=done & ~(album.output() > flow.input("limit")))
with flow.when(flow.input("size").is_in(["s", "m"]) | done):
    assert_type(flow.map(resize, over=flow.input("photos"), after=done, concurrency=2), Step[list[str]])
assert_type(flow.map(resize, over=[Photo("a")]), Step[list[str]])
assert_type(flow.map(resize, over=thumbs, input={"path": flow.item()}), Step[list[str]])
assert_type(flow.map(Workflow("child"), over=photos, errors="collect"), Step[list[Any]])
tried = assert_type(flow.map(list_photos, errors="collect"), Step[list[dict[str, list[Photo] | str]]])
flow.step(report, after=tried)
flow.step(report, input=flow.map(resize, over=thumbs, input={"path": flow.item()}, errors="collect"))
flow.output({"count": album})

flow.step(publish, input=photos)  # type: ignore
flow.step(publish, input=photos, after=thumbs)  # type: ignore
flow.agent_loop(list_photos, input=thumbs, max_iterations=3)  # type: ignore
flow.planner(publish, input=photos, max_steps=5)  # type: ignore
flow.step(publish, after=flow.map(resize, over=photos, errors="collect"))  # type: ignore
flow.map(resize, over=thumbs, after=done)  # type: ignore
flow.map(resize, over=done, input=flow.item())  # type: ignore
flow.map(resize, errors="ignore")  # type: ignore
flow.step(publish, when=True)  # type: ignore
flow.step(publish, when=album == 1)  # type: ignore
flow.when(True & done)  # type: ignore
flow.step(Workflow("child"))  # type: ignore
