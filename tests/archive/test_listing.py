"""Listing segments must not make NATS read the whole archive again and again."""

from dagnats.protocol.records import RunSummary
from dagnats.store import segments
from dagnats.store.objects import Objects
from dagnats.store.segments import Entry, Record, Segments
from dagnats.store.store import Store


async def write(archive, run_id, **options):
    entry = Entry(RunSummary(run_id, "w", "completed", ""), 1, 1)
    return await archive.write([(entry, [Record(1, 1, "", b"{}")])], **options)


async def names_in(archive):
    return [segment.name for segment in await archive.stored()]


async def test_each_description_is_read_once_and_the_list_follows_the_archive(store):
    archive, asked = Segments(store), []
    first, second = await write(archive, "a"), await write(archive, "b")
    assert await names_in(archive) == [first.name, second.name]
    third = await write(archive, "c")
    await archive.delete(first)
    for verb in ("STREAM.MSG", "DIRECT"):
        store.connection.subscribe(f"$JS.API.{verb}.GET.{segments.STREAM}", asked.append)
    for _ in range(3):
        assert await names_in(Segments(store)) == [second.name, third.name]
    await store.connection.flush()
    assert len(asked) == 1


async def test_a_segment_that_is_replaced_while_it_is_listed_gives_way_to_the_new_one(store, monkeypatch):
    other = Segments(Store(store.connection, store.layout))
    old, new, names = await write(other, "a"), [], Objects.names

    async def replace_once_listed(objects):
        listed = await names(objects)
        if not new:
            new.append(await write(other, "a", replaces=[old]))
            await other.delete(old)
        return listed

    monkeypatch.setattr(Objects, "names", replace_once_listed)
    assert await names_in(Segments(store)) == [new[0].name]


async def test_a_description_that_cannot_be_read_hides_no_other(store):
    archive = Segments(store)
    sound = await write(archive, "a")
    for token in ("c2VnbWVudC14", "not-base64!"):
        await store.publisher.store(f"$O.dagnats_archive.M.{token}", b"x")
    assert await names_in(archive) == [sound.name]
