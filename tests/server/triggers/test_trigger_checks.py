import pytest

from dagnats import Batch, Debounce, InvalidDefinition, InvalidInput, Workflow
from dagnats.definition.parsing import parse_workflow
from dagnats.definition.triggers import parse_trigger
from dagnats.protocol.times import SECOND

CRON = {"cron": {"expression": "@daily"}}
HOOK = {"webhook": {"path": "/hooks/a"}}


def flow(*triggers):
    return {"name": "w", "steps": [{"id": "a", "task": "a"}], "triggers": list(triggers)}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "exactly one of"),
        (CRON | HOOK, "exactly one of"),
        (CRON | {"id": "a b"}, "id: 'a b' is not a valid name"),
        (CRON | {"workflow_id": None}, "workflow_id: is required"),
        (CRON | {"enable": True}, "did you mean 'enabled'"),
        ({"cron": {"expression": "61 * * * *"}}, "cron.expression: .*minute"),
        ({"cron": {"expression": "0 0 30 2 *"}}, "cron.expression"),
        ({"cron": {"expression": "@daily", "timezone": "Mars/Base"}}, "cron.timezone: unknown time zone"),
        *(
            ({"subject": {"subject": subject}}, "not a NATS subject")
            for subject in ("", "a b", "a..b", "a.>.b", "a*", "a\r\nb")
        ),
        *(
            ({"subject": {"subject": subject}}, "engine's own")
            for subject in (">", "*.x", "history.*", "task.>", "trigger.fire.a", "$KV.>", "_INBOX.>")
        ),
        ({"webhook": {"path": "/runs"}}, "must begin with /hooks/"),
        ({"http": {"path": "/hooks/a"}}, "must begin with /api/"),
        *(
            ({"webhook": {"path": f"/hooks/{rest}"}}, "not a plain path")
            for rest in ("", "*", "a?b", "a b", "../runs", "a//b", "{id}")
        ),
        ({"http": {"path": "/api/a", "method": "HEAD"}}, "http.method"),
        ({"http": {"path": "/api/a", "secret": "short"}}, "at least 16 bytes"),
        ({"webhook": {"path": "/hooks/a", "secret": "[redacted]"}}, "give the secret itself"),
        (CRON | {"debounce": {"period": "1s"}}, "only on subject and webhook"),
        (HOOK | {"debounce": {"period": "8d"}}, "at most 7d"),
        (HOOK | {"debounce": {"period": "2s", "timeout": "1s"}}, "at least the period"),
        (HOOK | {"batch": {"max_size": 2}}, "batch.timeout: is required"),
        (HOOK | {"batch": {"max_size": 0, "timeout": "1s"}}, "batch.max_size"),
        (HOOK | {"batch": {"max_size": 2, "timeout": "1s"}, "debounce": {"period": "1s"}}, "together"),
        ({"external": {"kind": "mqtt"}}, "external trigger types are not supported"),
    ],
)
def test_a_bad_trigger_is_refused_with_its_cause(fields, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_trigger({"id": "t", "workflow_id": "w"} | fields)


def test_inline_triggers_belong_to_their_workflow_and_are_enabled():
    _, [trigger] = parse_workflow(flow({"id": "t", "subject": {"subject": "event.*.paid"}}))
    assert (trigger.workflow_id, trigger.enabled, trigger.source) == ("w", True, "workflow:w")


def test_faults_of_inline_triggers_are_reported_together():
    with pytest.raises(InvalidDefinition) as caught:
        parse_workflow(flow({"id": "t", "workflow_id": "other", **HOOK}, {"id": "t", **HOOK}))
    places = [fault.partition(":")[0] for fault in caught.value.faults]
    assert places == ["triggers[0].workflow_id", "triggers[1].id", "triggers[1].webhook.path"]


def test_the_builder_gives_triggers_that_read_back():
    built = Workflow("w")
    built.step("a")
    built.on_cron("@daily", timezone="Europe/Oslo")
    built.on_cron("@hourly", backfill=True)
    built.on_subject("event.saved", collect=Debounce(2, key="doc"))
    built.on_webhook("/hooks/a", collect=Batch(5, timeout="1m"), id="hook")
    built.on_http("/api/a", method="GET", timeout=1.5)
    _, (daily, hourly, saved, hook, http) = parse_workflow(built.definition())
    assert (daily.id, daily.cron.timezone) == ("w-cron", "Europe/Oslo")
    assert (hourly.id, hourly.cron.backfill) == ("w-cron-2", True)
    assert (saved.debounce.period, saved.debounce.key) == (2 * SECOND, "doc")
    assert (hook.id, hook.batch.max_size, hook.batch.timeout) == ("hook", 5, 60 * SECOND)
    assert (http.route, http.http.timeout_ms) == ("GET /api/a", 1500)
