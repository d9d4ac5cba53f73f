import json

import pytest

from dagnats.errors import InvalidInput
from dagnats.server.timer.triggers import fire_triggers
from tests.server.timer import test_trigger_service

scene = test_trigger_service.scene


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


@pytest.mark.parametrize(
    ("rule", "deepest", "data"),
    [
        ({"batch": {"max_size": 9, "timeout": "10ms"}}, 126, [nested(126)]),
        ({"debounce": {"period": "10ms"}}, 127, nested(127)),
    ],
)
async def test_an_event_too_deep_for_its_run_is_refused_alone(scene, run_service, rule, deepest, data):
    trigger = await scene.create(webhook={"path": "/hooks/a"}, **rule)
    await scene.hold(trigger, nested(deepest))
    with pytest.raises(InvalidInput, match=f"more than {deepest} levels"):
        await scene.hold(trigger, nested(deepest + 1))

    async with run_service(fire_triggers):
        assert await scene.data(1) == [data]
