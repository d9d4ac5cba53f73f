"""Each way of logging in to NATS, for `serve`, the CLI, Worker and Client, on a server that demands it."""

import asyncio
import base64
import json
import os
import time

import nkeys
import pytest

from dagnats import Client, Worker
from dagnats.errors import Unavailable
from dagnats.jetstream.connection import Connection, NatsOptions
from tests.support import NatsServer


def key_pair(prefix):
    return nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix))


def jwt(issuer, subject, **claims):
    def encode(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    header = {"typ": "JWT", "alg": "ed25519-nkey"}
    body = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode(), "iat": int(time.time())}
    parts = (header, body | {"nats": claims | {"version": 2}})
    signed = b".".join(encode(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + encode(issuer.sign(signed))).decode()


# Each gives the server's configuration and the fields of NatsOptions.


def password(folder, certificate):
    login = {"user": "engine", "password": "p@ss, word/1"}
    return {"authorization": login}, login


def token(folder, certificate):
    return {"authorization": {"token": "t0ken"}}, {"token": "t0ken"}


def nkey(folder, certificate):
    user = key_pair(nkeys.PREFIX_BYTE_USER)
    (file := folder / "user.nk").write_bytes(user.seed + b"\r\n")
    return {"authorization": {"users": [{"nkey": user.public_key.decode()}]}}, {"nkey": file}


def credentials_file(folder, certificate):
    operator, user = key_pair(nkeys.PREFIX_BYTE_OPERATOR), key_pair(nkeys.PREFIX_BYTE_USER)
    system, account = (key_pair(nkeys.PREFIX_BYTE_ACCOUNT) for _ in range(2))
    plain = dict.fromkeys(["subs", "data", "payload"], -1)
    jetstream = dict.fromkeys(["conn", "mem_storage", "disk_storage", "streams", "consumer"], -1)
    (file := folder / "user.creds").write_text(
        f"-----BEGIN NATS USER JWT-----\n{jwt(account, user, type='user', **plain)}\n"
        "------END NATS USER JWT------\n\n"
        f"-----BEGIN USER NKEY SEED-----\n{user.seed.decode()}\n------END USER NKEY SEED------\n",
        newline="\r\n",
    )
    config = {
        "operator": jwt(operator, operator, type="operator"),
        "system_account": system.public_key.decode(),
        "resolver": "MEMORY",
        "resolver_preload": {
            system.public_key.decode(): jwt(operator, system, type="account"),
            account.public_key.decode(): jwt(operator, account, type="account", limits=plain | jetstream),
        },
    }
    return config, {"creds": file}


def mutual_tls(folder, certificate):
    cert, key = map(str, certificate)
    config = {"tls": {"cert_file": cert, "key_file": key, "ca_file": cert, "verify": True}}
    return config, {"tls_ca": cert, "tls_cert": cert, "tls_key": key}


@pytest.mark.parametrize(
    "way",
    [
        password,
        credentials_file,
        mutual_tls,
        *(pytest.param(way, marks=pytest.mark.slow) for way in (token, nkey)),
    ],
)
async def test_a_run_on_a_guarded_server(way, tmp_path, certificate, make_server):
    config, login = way(tmp_path, certificate)
    (file := tmp_path / "nats.conf").write_text(json.dumps(config, indent=2))
    nats = NatsServer(tmp_path / "nats", "-c", file).start()
    try:
        variables = {f"nats_{name}": value for name, value in login.items()}
        server = make_server(nats_url=nats.url, roles="orchestrator", orchestrators=1, shards=1, **variables)
        starting = asyncio.to_thread(server.start, until=lambda: "ready:" in server.log)
        _, stranger = await asyncio.gather(starting, refusal_of_a_stranger(nats.url))
        assert ("certificate" if way is mutual_tls else "Authorization") in stranger

        options = NatsOptions(nats.url, **login)
        worker = Worker(nats=options)
        worker.task("double")(lambda number: number * 2)
        async with worker, Client(nats=options) as client:
            await client.register({"name": "guarded", "steps": [{"id": "a", "task": "double"}]})
            assert await (await client.start("guarded", 21)).result(timeout=40) == 42
        assert "guarded" in server.cli("workflow", "list", "--json").stdout
    finally:
        nats.kill()


async def refusal_of_a_stranger(url):
    with pytest.raises(Unavailable) as refusal:
        await Client(nats=NatsOptions(url)).connect()
    return str(refusal.value)


@pytest.mark.parametrize("scheme", ["tls", "nats"])
async def test_a_client_set_up_for_tls_never_talks_in_the_clear(server, certificate, scheme):
    options = NatsOptions(f"{scheme}://127.0.0.1:{server.nats_port}", tls_ca=certificate[0])
    with pytest.raises(Unavailable, match="secure connection"):
        await Connection.open(options, "test", connect_timeout=0)
