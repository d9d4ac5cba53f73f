"""A node's embedded NATS server without the engine, for work on its data folder."""

import contextlib
import dataclasses
import signal
import time
from collections.abc import Iterator

from dagnats.errors import DagNatsError
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol.names import new_id
from dagnats.server.supervisor import data_folder
from dagnats.server.supervisor.embedded import EmbeddedNats
from dagnats.server.supervisor.settings import Settings
from dagnats.server.supervisor.temporary import free_ports

_POLL_SECONDS = 0.02


@contextlib.contextmanager
def private_nats(settings: Settings) -> Iterator[NatsOptions]:
    """It has a port and a token of its own, so no worker joins in. Call this outside any event loop."""
    data_folder.claim(settings.data_dir)
    try:
        yield from _run(settings)
    finally:
        data_folder.return_to_owner(settings.data_dir)


def _run(settings: Settings) -> Iterator[NatsOptions]:
    private = dataclasses.replace(
        settings,
        nats_url=None,
        nats_host="127.0.0.1",
        nats_port=free_ports(1)[0],
        monitor_port=None,
        nats_token=f"t{new_id()}",
        nats_user=None,
        nats_password=None,
    )
    server = EmbeddedNats(private)
    server.start()
    try:
        while not server.is_ready:
            time.sleep(_POLL_SECONDS)
            exited = server.reap() is not None
            server.relay_output()
            if exited:
                raise DagNatsError(f"the embedded NATS server could not start: {server.last_error}")
        yield NatsOptions(private.nats.url, token=private.nats_token)
    finally:
        server.send(signal.SIGTERM)
        while server.pid is not None and server.reap() is None:
            server.relay_output()
            time.sleep(_POLL_SECONDS)
