"""The pytest plugin."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from dagnats.server.supervisor.temporary import TemporaryServer


@pytest.fixture(scope="session")
def _dagnats_session_server() -> Iterator["TemporaryServer"]:
    from dagnats.server.supervisor.temporary import TemporaryServer

    with TemporaryServer(orchestrators=1) as server:
        yield server


@pytest.fixture
def dagnats_server(
    _dagnats_session_server: "TemporaryServer", monkeypatch: pytest.MonkeyPatch
) -> "TemporaryServer":
    """A real DagNats server, shared by the session. During the test, `Client()` and `Worker()` use it."""
    monkeypatch.setenv("DAGNATS_NATS_URL", _dagnats_session_server.nats_url)
    return _dagnats_session_server
