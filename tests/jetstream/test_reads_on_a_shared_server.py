"""Reads and batches under settings and mirrors that someone else chose."""

import asyncio
import contextlib

import pytest

from dagnats.errors import Unavailable
from dagnats.jetstream import api
from dagnats.jetstream.connection import Connection, NatsOptions
from dagnats.jetstream.message import id_header
from dagnats.jetstream.publisher import Publisher
from dagnats.runtime import retry
from tests.support import NatsServer, until


@contextlib.asynccontextmanager
async def serving(folder, settings="", **stream):
    (config := folder / "nats.conf").write_text(settings)
    server = NatsServer(folder / "nats", "-c", str(config)).start()
    try:
        connection = await Connection.open(NatsOptions(server.url), "test", connect_timeout=10)
        stream = {"name": "S", "subjects": ["s.>"], "allow_direct": True, **stream}
        await api.request(connection, "STREAM.CREATE.S", stream)
        publisher = Publisher(connection)
        yield connection, publisher
        publisher.close()
        await connection.close()
    finally:
        server.kill()


async def bodies(connection, read=api.read):
    return [stored.message.data async for stored in read(connection, "S", "s.>")]


async def test_many_large_reads_at_once_fit_the_stock_max_pending(tmp_path):
    async with serving(tmp_path) as (connection, publisher):
        await publisher.store("s.small", b"1")
        for _ in range(50):
            await api.get_message(connection, "S", seq=1)
        await publisher.store("s.large", b"x" * 1_000_000)

        async def get():
            return len((await api.get_message(connection, "S", seq=2)).message.data)

        async def read():
            return len((await bodies(connection))[1])

        assert set(await asyncio.gather(*(each() for each in [read] * 200 + [get] * 30))) == {1_000_000}


async def test_cancelled_and_failed_reads_give_their_room_back(tmp_path):
    async with serving(tmp_path) as (connection, publisher):
        await publisher.store("s.a", b"1")
        reads = [asyncio.create_task(bodies(connection)) for _ in range(100)]
        await asyncio.sleep(0)
        for each in reads:
            each.cancel()
        failing = (api.read_page(connection, "NONE", seq=1, next_by_subj=">") for _ in range(100))
        outcomes = await asyncio.gather(*failing, return_exceptions=True)
        assert {type(outcome) for outcome in outcomes} == {Unavailable}
        async with asyncio.timeout(20):
            assert await asyncio.gather(*(bodies(connection) for _ in range(100))) == [[b"1"]] * 100


@pytest.mark.parametrize("kept", ["s.b", "s.none"])
async def test_a_mirror_that_has_kept_part_or_nothing_changes_no_read(tmp_path, kept):
    async with serving(tmp_path) as (connection, publisher):
        for name in "abc":
            await publisher.store(f"s.{name}", name.encode())
        mirror = {"name": "M", "mirror": {"name": "S", "filter_subject": kept}}
        await api.request(connection, "STREAM.CREATE.M", mirror)
        if kept == "s.none":  # a mirror starts to answer with its first message
            await publisher.store(kept, b"")

        async def mirror_answers():
            return (await connection.request("$JS.API.DIRECT.GET.S", b'{"seq":1}')).status == 404

        await until(mirror_answers)
        if kept == "s.none":
            for stream in "SM":
                await api.request(connection, f"STREAM.PURGE.{stream}", {"filter": kept})
        for _ in range(40):
            assert await bodies(connection) == [b"a", b"b", b"c"]
            assert await bodies(connection, api.read_fresh) == [b"a", b"b", b"c"]
            since = {"start_time": "2001-01-01T00:00:00Z", "next_by_subj": "s.>", "batch": 2}
            page, more = await api.read_page(connection, "S", **since)
            assert ([stored.seq for stored in page], more) == ([1, 2], True)


async def test_a_message_above_a_lowered_max_payload_can_be_read(tmp_path):
    large = b"x" * 3_000_000
    async with serving(tmp_path, "max_payload: 8MB") as (connection, publisher):
        await publisher.store("s.a", large)
    async with serving(tmp_path) as (connection, _):
        assert await bodies(connection) == [large]
        assert (await api.get_message(connection, "S", seq=1)).message.data == large


@pytest.mark.parametrize(
    ("settings", "allow_atomic", "named"),
    [("", False, "allow_atomic"), ("jetstream {limits {batch {max_msgs: 5}}}", True, "max_msgs")],
)
async def test_refused_batches_are_stored_singly_and_the_setting_is_named(
    tmp_path, caplog, monkeypatch, settings, allow_atomic, named
):
    monkeypatch.setattr(retry, "_QUIET_SECONDS", 0)
    async with serving(tmp_path, settings, allow_atomic=allow_atomic) as (connection, publisher):
        publisher.send_atomic(("s.a", b"%d" % n, id_header(str(n))) for n in range(20))
        await publisher.flush()
        assert await bodies(connection) == [b"%d" % n for n in range(20)]
    assert named in caplog.text


async def test_a_denied_publish_or_read_names_the_permission(tmp_path, caplog):
    denied = '{publish: {deny: ["s.no", "$JS.API.DIRECT.>"]}}'
    users = f"authorization {{users: [{{user: a, permissions: {denied}}}]}}\nno_auth_user: a"
    async with serving(tmp_path, users) as (connection, publisher):
        publisher.send("s.no", b"patient")
        with pytest.raises(Unavailable, match=r"publish to s\.no"):
            await publisher.store("s.no", b"awaited")
        with pytest.raises(Unavailable, match=r"publish to \$JS\.API\.DIRECT\.GET\.S"):
            await bodies(connection)
        assert publisher.backlog == 1 and "cannot store s.no" in caplog.text


async def test_a_full_account_is_named_and_delays_what_is_sent(tmp_path):
    account = "accounts {A {jetstream {max_file: 10000}, users: [{user: a}]}}\nno_auth_user: a"
    async with serving(tmp_path, account) as (connection, publisher):
        await publisher.store("s.a", b"x" * 6000)
        publisher.send("s.a", b"y" * 6000, id_header("patient"))
        await until(lambda: "max_file" in publisher.last_refusal)
        await api.request(connection, "STREAM.PURGE.S")
        await publisher.flush()
        assert await bodies(connection) == [b"y" * 6000]


@pytest.mark.slow
async def test_too_many_requests_lose_no_message(tmp_path):
    async with serving(tmp_path, "jetstream {max_buffered_msgs: 100}") as (connection, publisher):
        for n in range(500):
            publisher.send("s.a", b"%d" % n, id_header(str(n)))
        await publisher.flush()
        assert sorted(map(int, await bodies(connection))) == list(range(500))
