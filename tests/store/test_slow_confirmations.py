"""An event of the engine is stored once, though its confirmation outlasts the duplicate window."""

import pytest

from dagnats.jetstream import api, publisher
from dagnats.protocol import subjects, wire
from dagnats.server.orchestrator.outbox import Outbox


@pytest.mark.parametrize("lost", ["confirmation", "event"])
async def test_an_event_is_stored_once(store, monkeypatch, lost):
    monkeypatch.setattr(publisher, "ACK_TIMEOUT", 0.6)
    connection, publish = store.connection, store.connection.publish
    config = (await api.request(connection, f"STREAM.INFO.{subjects.HISTORY}"))["config"]
    await api.request(connection, f"STREAM.UPDATE.{subjects.HISTORY}", config | {"duplicate_window": 10**8})
    outbox = Outbox(store)

    def lossy(subject, data, reply, headers):
        if lost == "confirmation":
            publish(subject, data, "", headers)

    with monkeypatch.context() as patch:
        patch.setattr(connection, "publish", lossy)
        outbox.append(wire.Event("workflow.completed", "r"), "r.end")
    await outbox.flush()
    outbox.publisher.close()

    [stored] = [each async for each in api.read(connection, subjects.HISTORY, "history.>")]
    assert b"workflow.completed" in stored.message.data
