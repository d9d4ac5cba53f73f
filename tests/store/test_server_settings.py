"""Whatever a server is set to, a connection works or names the setting."""

import asyncio
import contextlib
import signal
import subprocess

import pytest

from dagnats.errors import InvalidInput, TooLarge, Unavailable
from dagnats.jetstream import api
from dagnats.jetstream import connection as connection_module
from dagnats.jetstream.api import why_no_jetstream
from dagnats.jetstream.connection import Connection, NatsOptions, Refused
from tests.support import NatsServer, free_port, until

ACCOUNTS = """
max_control_line: 1024
accounts {
  open {users: [
    {user: picky, password: p, permissions: {publish: {deny: "no.>"}, subscribe: {deny: "no.>"}}}
    {user: private, password: p, permissions: {publish: "echo", subscribe: ["_MINE.>"]}}
  ]}
  small {users: [{user: small, password: p}], limits {max_payload: 5000, max_subscriptions: 3}}
  single {users: [{user: single, password: p}], limits {max_connections: 1}}
}
"""


@contextlib.contextmanager
def configured(folder, config, *, jetstream=False):
    server = NatsServer(folder, "-c", "nats.conf", jetstream=jetstream)
    (folder / "nats.conf").write_text(config)
    try:
        yield server.start()
    finally:
        server.kill()


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    with configured(tmp_path_factory.mktemp("limited"), ACCOUNTS) as server:
        yield server


@pytest.fixture
async def connect(monkeypatch):
    monkeypatch.setattr(connection_module, "_TICKS_TO_SUBSCRIBE_AGAIN", 1)
    monkeypatch.setattr(connection_module, "_TICK", 0.1)
    monkeypatch.setattr(connection_module, "_TICKS_TO_GIVE_UP", 200)
    async with contextlib.AsyncExitStack() as stack:

        async def connect(url, user=None, **options):
            options = NatsOptions(url, user=user, password=user and "p", **options)
            connection = await Connection.open(options, "test", connect_timeout=0)
            stack.push_async_callback(connection.close)
            return connection

        yield connect


async def test_a_forbidden_request_fails_at_once_and_no_other(limited, connect):
    connection, asked = await connect(limited.url, "picky"), []
    connection.subscribe("yes", asked.append)
    other = asyncio.create_task(connection.request("yes"))
    await until(lambda: asked)
    assert connection.problem == ""
    with pytest.raises(Refused, match=r'publish to no\.Wa"y: allow it'):
        await connection.request('no.Wa"y', timeout=600)
    assert "publish to no.Wa" in connection.problem
    connection.publish(asked[0].reply, b"fine")
    assert (await other).data == b"fine"


async def test_a_forbidden_subscription_is_a_problem_until_it_is_cancelled(limited, connect):
    connection = await connect(limited.url, "picky")
    good, bad = connection.subscribe("yes", print), connection.subscribe("no.*", print, "queue")
    with pytest.raises(Refused, match=r"subscribe to no\.\*"):
        await connection.confirm_subscriptions()
    assert (good.refusal, bad.refusal) == ("", connection.problem)
    bad.cancel()
    await connection.confirm_subscriptions()
    assert connection.problem == ""


async def test_a_subscription_over_the_limit_is_made_once_there_is_room(limited, connect):
    connection, received = await connect(limited.url, "small"), []
    first, _, last = (connection.subscribe(subject, received.append) for subject in "abc")
    with pytest.raises(Refused, match="max_subscriptions"):
        await connection.confirm_subscriptions()
    await until(lambda: last.refusal and not first.refusal)
    first.cancel()
    await until(lambda: not connection.problem)
    connection.publish("c")
    await until(lambda: received)


async def test_the_accounts_max_payload_is_known_from_the_start(limited, connect):
    connection = await connect(limited.url, "small")
    with pytest.raises(TooLarge, match="5000"):
        connection.publish("a", b"x" * 5001)


async def test_limits_on_connections_and_lines_are_named(limited, connect):
    connection = await connect(limited.url, "single")
    with pytest.raises(Unavailable, match="max_connections of the account"):
        await connect(limited.url, "single")
    with pytest.raises(Unavailable, match="max_control_line"):
        await connection.request("x" * 2000, timeout=600)


async def test_a_restricted_inbox(limited, connect):
    with pytest.raises(Refused, match="DAGNATS_NATS_INBOX_PREFIX"):
        await connect(limited.url, "private")
    private = await connect(limited.url, "private", inbox_prefix="_MINE")
    service = await connect(limited.url, "picky")
    service.subscribe("echo", lambda message: service.publish(message.reply, message.data))
    await service.flush()
    assert (await private.request("echo", b"hello")).data == b"hello"
    await private.flush()
    assert private.problem == ""


@pytest.mark.parametrize(
    "options", [{"inbox_prefix": "a b"}, {"inbox_prefix": "a.>"}, {"jetstream_domain": "a.b"}]
)
async def test_an_option_that_would_break_subjects_is_refused(limited, connect, options):
    with pytest.raises(InvalidInput, match="is not"):
        await connect(limited.url, "picky", **options)


async def test_revoked_credentials_are_named_until_they_are_back(tmp_path, connect):
    login = "authorization {users: [{user: %s, password: p}]}"
    with configured(tmp_path, login % "me") as server:
        connection = await connect(server.url, "me")
        for user, is_seen in [
            ("you", lambda: "password" in connection.problem),
            ("me", lambda: connection.connected),
        ]:
            (tmp_path / "nats.conf").write_text(login % user)
            server.process.send_signal(signal.SIGHUP)
            await until(is_seen)


@pytest.fixture
def tls(tmp_path):
    command = (
        "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=test"
    )
    command += " -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    return "cert_file: cert.pem, key_file: key.pem"


@pytest.mark.filterwarnings("ignore:parameter .timeout.:DeprecationWarning")
@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_websocket(tmp_path, tls, connect, scheme):
    port, is_secure = free_port(), scheme == "wss"
    security = f"tls {{{tls}}}" if is_secure else "no_tls: true"
    with configured(tmp_path, f"{ACCOUNTS}\nwebsocket {{listen: 127.0.0.1:{port}, {security}}}") as server:
        url, options = f"{scheme}://127.0.0.1:{port}", {"tls_ca": tmp_path / "cert.pem"} if is_secure else {}
        assert (await connect(url, "small", **options)).max_payload == 5000
        connection = await connect(url, "picky", **options)
        connection.subscribe("echo", lambda message: connection.publish(message.reply, message.data))
        server.kill()
        await until(lambda: not connection.connected)
        server.start()
        await until(lambda: connection.connected)
        body = bytes(range(256)) * 3000
        assert (await connection.request("echo", body)).data == body


async def test_tls_first(tmp_path, tls, connect, monkeypatch):
    with configured(tmp_path, f"tls {{{tls}, handshake_first: true}}") as server:
        monkeypatch.setenv("DAGNATS_NATS_TLS_FIRST", "on")
        is_on = NatsOptions.from_environment().tls_first
        await (await connect(server.url, tls_ca=tmp_path / "cert.pem", tls_first=is_on)).flush()


@pytest.mark.slow
async def test_tls_first_is_advised(tmp_path, tls, connect):
    with (
        configured(tmp_path, f"tls {{{tls}, handshake_first: true, timeout: 30}}") as server,
        pytest.raises(Unavailable, match="DAGNATS_NATS_TLS_FIRST=on"),
    ):
        await connect(server.url, tls_ca=tmp_path / "cert.pem")


async def test_a_leaf_node_reaches_the_domain_of_its_hub(tmp_path, connect):
    port = free_port()
    hub_config = f"jetstream {{domain: hub}}\nleafnodes {{listen: 127.0.0.1:{port}}}"
    with (
        configured(tmp_path / "hub", hub_config, jetstream=True),
        configured(tmp_path / "leaf", f"leafnodes {{remotes: [{{url: 'nats://127.0.0.1:{port}'}}]}}") as leaf,
    ):
        connection = await connect(leaf.url, jetstream_domain="hub")

        async def make_bucket():
            with contextlib.suppress(Unavailable):
                return await api.request(
                    connection, "STREAM.CREATE.KV_b", {"name": "KV_b", "subjects": ["$KV.b.>"]}
                )

        await until(make_bucket)
        await connection.request("$KV.b.key", b"value")
        assert (await api.get_message(connection, "KV_b", last_by_subj="$KV.b.key")).seq == 1
        advice = await why_no_jetstream(await connect(leaf.url))
        assert "linked as a leaf node: set DAGNATS_NATS_JETSTREAM_DOMAIN" in advice
