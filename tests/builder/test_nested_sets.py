"""A set in a constant gives the same definition in every process."""

from dagnats import Workflow


def test_a_set_inside_a_constant_is_sorted():
    letters = list("abcdefghijklmnop")
    flow = Workflow("tags")
    flow.step("tag", input={"groups": [{"tags": set(letters)}]})
    assert flow.definition()["steps"][0]["input"] == {"value": {"groups": [{"tags": letters}]}}
