"""Webhook and HTTP triggers."""

import asyncio
import base64
import hmac
import io

import pytest

from tests.support import until

SECRET = "sixteen-byte-key"
RUN_ID = "X-Dagnats-Run-Id"


def signed(body, secret=SECRET):
    return {"X-Signature-256": "sha256=" + hmac.new(secret.encode(), body, "sha256").hexdigest()}


@pytest.fixture
def hook(unique):
    return f"/hooks/{unique('in')}"


@pytest.fixture
def path(unique):
    return f"/api/{unique('in')}/deep"


async def test_a_webhook_starts_a_run_only_for_signed_json(api, client, echo, hook, unique):
    flow = await echo({"webhook": {"path": hook, "secret": SECRET}})
    body, large = b'{"big": 123456789012345678901234567890}', b'"%b"' % (b"x" * (1 << 20))
    for method, path, data, headers, status in [
        ("POST", hook, body, {}, 401),
        ("POST", hook, body, signed(body, "another"), 401),
        ("POST", hook, body, {"X-Signature-256": "sha256=é"}, 401),
        ("POST", hook, b"a=1", signed(b"a=1"), 400),
        ("POST", hook, io.BytesIO(large), signed(large), 413),
        ("POST", hook + "x", body, signed(body), 404),
        ("PUT", hook, body, signed(body), 405),
    ]:
        assert (await api.call(method, path, data=data, headers=headers)).status == status
    answer = await api.call("POST", hook, data=body, headers=signed(body))
    assert (answer.status, answer.body) == (200, "ok")
    envelope = await client.run(answer.headers[RUN_ID]).result(timeout=30)
    assert envelope["data"] == {"big": 123456789012345678901234567890}
    assert (envelope["trigger"], envelope["source"], envelope["workflow_id"]) == (
        "webhook",
        unique("t0"),
        flow,
    )
    started, refused = await api.get(f"/triggers/{unique('t0')}/history")
    assert (started["run_id"], started["status"]) == (answer.headers[RUN_ID], "completed")
    assert "not JSON" in refused["error"]


async def test_a_webhook_batches_concurrent_requests(api, client, echo, hook, unique):
    await echo({"webhook": {"path": hook}, "batch": {"max_size": 10, "timeout": "1h"}})
    await asyncio.gather(*(api.post(hook, number) for number in range(30)))

    async def three():
        firings = await client.trigger_history(unique("t0"))
        return len(firings) == 3 and firings

    batches = [(await client.run(each["run_id"]).result(timeout=30))["data"] for each in await until(three)]
    assert sorted(number for batch in batches for number in batch) == list(range(30))


async def test_a_request_reaches_its_run_without_credentials_and_gets_its_own_answer(api, echo, path):
    config = {"status": 201, "body_from": "data", "headers": {"X-Made": "yes"}}
    await echo({"http": {"path": path, "method": "PUT", "max_body_bytes": 10}}, config=config)
    headers = {"authorization": "Bearer x", "Cookie": "a=b", "x-tenant": "ann"}
    answers = await asyncio.gather(
        *(api.call("PUT", f"{path}?q={n}&q=z", n, headers=headers) for n in range(10))
    )
    for number, (status, request, answered) in enumerate(answers):
        assert (status, answered["X-Made"]) == (201, "yes")
        assert (request["method"], request["path"], request["query"]) == ("PUT", path, {"q": str(number)})
        assert base64.b64decode(request["body"]) == b"%d" % number
        assert request["headers"]["X-Tenant"] == "ann"
        assert not {"Authorization", "Cookie"} & request["headers"].keys()
    assert (await api.call("PUT", path, "x" * 10)).status == 413
    assert (await api.call("PUT", path + "/more")).status == 404
    other = await api.call("GET", path)
    assert (other.status, other.headers["Allow"]) == (405, "PUT")


async def test_requests_with_one_key_share_a_run_and_its_answer(api, echo, path):
    await echo({"http": {"path": path, "idempotency_header": "X-Key"}}, config={"body_from": "data.body"})

    async def call(key, body):
        answer = await api.call("POST", path, body, headers={"X-Key": key})
        assert answer.status == 200
        return answer.headers[RUN_ID], answer.body

    [first] = set(await asyncio.gather(*(call("a b.*", number) for number in range(8))))
    assert await call("a b.*", "later") == first
    assert await call("other", 0) != first


@pytest.mark.parametrize(
    ("ending", "status", "error"),
    [
        ("fail", 500, "workflow_failed"),
        ("complete", 500, "no_response"),
        ("cancel", 503, "workflow_cancelled"),
        ("never", 504, "workflow_timeout"),
    ],
)
async def test_a_run_that_does_not_respond(api, path, unique, ending, status, error):
    http = {"path": path, "timeout_ms": 300 if ending == "never" else 60_000}
    flow = await api.register(unique("flow"), triggers=[{"id": unique("t"), "http": http}])
    request = asyncio.create_task(api.call("POST", path))
    task = await api.take(flow)
    if ending == "cancel":
        await api.post(f"/runs/{task['run_id']}/cancel")
    elif ending != "never":
        await api.resolve(task, ending, error="no")
    assert (await request)[:2] == (status, {"error": error, "run_id": task["run_id"]})
