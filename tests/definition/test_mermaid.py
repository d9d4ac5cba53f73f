from dagnats import Workflow
from dagnats.definition.mermaid import mermaid
from dagnats.definition.parsing import parse_definition


def test_steps_edges_and_conditions_are_drawn_and_text_stays_text():
    flow = Workflow("flow")
    first = flow.step("pack", id="end", compensate="unpack")
    flow.sleep(90, after=first, skip_if=first.output("note") == '"]<b>')
    assert [line.strip() for line in mermaid(parse_definition(flow.definition())).split("\n")] == [
        "flowchart TD",
        'n0["end<br/>pack"]',
        'n1["unpack"]',
        'n2(["sleep<br/>sleep: 1m30s"])',
        "n0 -.->|compensate| n1",
        'n0 -->|"unless note == #34;#93;#60;b#62;"| n2',
    ]
