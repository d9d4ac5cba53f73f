import pytest


@pytest.mark.parametrize("method", ["POST", "PATCH"])
async def test_a_number_that_would_be_rounded_is_refused_over_http(api, unique, method):
    trigger, exact = unique("t"), [0.1, 10**30 + 1]
    cron = {"expression": "0 0 29 2 *", "input": exact}
    await api.post("/triggers", {"id": trigger, "workflow_id": "w", "cron": cron})
    path = "/triggers" if method == "POST" else f"/triggers/{trigger}"
    rounded = '{"expression": "0 0 29 2 *", "input": {"rate": 0.12345678901234567890123}}'
    body = f'{{"id": "{trigger}", "workflow_id": "w", "cron": {rounded}}}'

    answer = await api.call(method, path, data=body, headers={"Content-Type": "application/json"})

    assert answer.status == 400
    assert "more digits than can be kept" in answer.body
    assert (await api.get(f"/triggers/{trigger}"))["cron"]["input"] == exact
