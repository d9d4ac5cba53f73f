"""A copy of a whole store in one zip file, taken while the engine runs.

Streams are copied one after another, so their order makes the copy sound:

1. Positions: each shard's ack floor, then the snapshots and cursors, which claim that work is stored.
2. That work: tasks, timers, waiters, tickets. One that is gone by now has left its result in the log.
3. The log, and then the revisions that it names.
4. Large values, each of which is stored before what refers to it.

The archive is locked meanwhile, so that no run moves between its copy and the log's, and no run or
large value is removed.

To the engine a restored store is one where it crashed at step 1: it does again what it owed from there on.
"""

import contextlib
import os
import re
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import msgspec
from msgspec import Struct, field

from dagnats.admin import late_writes
from dagnats.admin.archiving.lock import Lock, forget_holder
from dagnats.admin.restored_chains import end_chains
from dagnats.errors import Conflict, DagNatsError, InvalidInput, Unavailable
from dagnats.jetstream import api, stream_copy
from dagnats.jetstream.api import naming_cures
from dagnats.jetstream.connection import Connection
from dagnats.protocol import events, names, subjects, wire
from dagnats.protocol.times import format_time
from dagnats.protocol.versions import LATEST_FORMAT
from dagnats.store import resources, stream_checks
from dagnats.store.account import Account
from dagnats.store.layout import format_of, stream_configs
from dagnats.store.log_positions import ack_floor
from dagnats.store.segments import Segments
from dagnats.store.store import Store

_MANIFEST = "manifest.json"
_LATE = ".late"  # after a stream's name. Older backups have no such files
_FIRST = ("KV_workflow_runs", "KV_cursors")
_LAST = (subjects.HISTORY, "KV_workflow_revisions", subjects.object_stream(subjects.VALUES))
# What describes running processes, and what nothing depends on.
_LEFT_OUT = ("KV_members", "KV_leases", "KV_workers", "KV_worker_status", subjects.TELEMETRY, subjects.CHUNKS)
_NEW_SNAPSHOTS = (2, 15)  # from this version on, NATS writes snapshots that earlier ones cannot read


class Manifest(Struct):
    format: int
    created_at: str
    ack_floors: list[int] = field(name="settled")  # by shard
    streams: dict[str, dict[str, Any]]
    nats_version: str = ""  # the first release did not record it

    @property
    def events(self) -> int:
        return int(self.streams[subjects.HISTORY]["state"]["messages"])


async def back_up(store: Store, path: Path) -> Manifest:
    """The file appears whole or not at all, and only its owner may read it."""
    if path.exists():
        raise _taken(path)
    if not path.parent.is_dir():
        raise InvalidInput(f"there is no folder {path.parent}")
    async with Lock(store).held(if_writable=True):
        return await _copy_streams(store, path)


async def _copy_streams(store: Store, path: Path) -> Manifest:
    archive_version = await Segments(store).version()
    created_at = format_time(time.time_ns())
    ack_floors = [await ack_floor(store, shard) for shard in range(store.layout.shards)]
    manifest = Manifest(store.format, created_at, ack_floors, {}, store.connection.server_version)
    # Before an upgrade a store may lack a stream. NATS cannot copy one that is in memory.
    present = []
    for config in stream_configs(store.layout):
        info = await api.find(store.connection, f"STREAM.INFO.{config['name']}")
        if not info or info["config"]["storage"] != "file":
            continue
        is_optional = config["name"] in stream_checks.GO_SDK_BUCKETS
        if not is_optional or stream_checks.is_ours(config, info, has_log=True):
            present.append(config["name"])
    # Buckets before streams, since they hold positions in them.
    others = [name for name in present if name not in (*_FIRST, *_LAST, *_LEFT_OUT)]
    last = [name for name in _LAST if name in present]
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.", delete=False) as partial:
        try:
            with zipfile.ZipFile(partial, "w") as archive:  # NATS has compressed the streams
                for name in (*_FIRST, *sorted(others, key=lambda name: not name.startswith("KV_")), *last):
                    # Without their consumers, the tasks that workers held are handed out again at once.
                    consumers = name not in (subjects.HISTORY, subjects.TASKS)
                    with archive.open(name, "w", force_zip64=True) as member:
                        described = await stream_copy.save(
                            store.connection, name, member, consumers=consumers
                        )
                    with archive.open(name + _LATE, "w", force_zip64=True) as member:
                        await late_writes.save(store, name, described["state"]["last_seq"], member)
                    manifest.streams[name] = described
                manifest.format = format_of(manifest.streams[subjects.HISTORY]["config"])
                archive.writestr(_MANIFEST, wire.encode(manifest))
            if await Segments(store).version() != archive_version:
                raise Unavailable(
                    "the archive changed during the backup, which could not keep it locked: "
                    "allow this user to publish to $KV.cursors.>, and try again"
                )
            partial.flush()
            os.fsync(partial.fileno())
            _put_in_place(Path(partial.name), path)
        finally:
            Path(partial.name).unlink(missing_ok=True)
    return manifest


def _put_in_place(partial: Path, path: Path) -> None:
    try:
        path.touch(0o600, exist_ok=False)  # a rename would replace what has appeared meanwhile
    except FileExistsError:
        raise _taken(path) from None
    partial.rename(path)
    with contextlib.suppress(OSError):  # not every folder can be read and synced
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _taken(path: Path) -> Conflict:
    return Conflict(f"{path} exists already: choose another name")


@contextlib.contextmanager
def open_backup(path: Path) -> Iterator[tuple[zipfile.ZipFile, Manifest]]:
    """Checks the whole file first. Raises InvalidInput."""
    with contextlib.ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(path))
            if damaged := archive.testzip():
                raise InvalidInput(f"the backup {path} is damaged in {damaged}")
            manifest = msgspec.json.decode(archive.read(_MANIFEST), type=Manifest)
            for name in (subjects.HISTORY, *manifest.streams):
                archive.getinfo(name)
        except (zipfile.BadZipFile, KeyError, msgspec.DecodeError):
            raise InvalidInput(f"{path} is not a whole DagNats backup") from None
        # The first release calls any store that it copies format 1.
        history = manifest.streams.get(subjects.HISTORY, {}).get("config", {})
        if max(manifest.format, format_of(history)) > LATEST_FORMAT:
            raise InvalidInput(f"the backup {path} was made by a newer release: upgrade DagNats")
        yield archive, manifest


async def restore(
    connection: Connection, archive: zipfile.ZipFile, manifest: Manifest, replicas: int
) -> None:
    """Into a NATS that has none of the streams. If that fails, it is left so."""
    source, target = manifest.nats_version, connection.server_version
    if _minor_version(target) < _NEW_SNAPSHOTS <= _minor_version(source):
        raise InvalidInput(
            f"the backup was made on NATS {source}, whose snapshots version {target} cannot read: "
            "restore it to NATS {}.{} or later".format(*_NEW_SNAPSHOTS)
        )
    for name in manifest.streams:
        if await api.find(connection, f"STREAM.INFO.{name}"):
            raise Conflict(
                f"the stream {name} exists already: restore into an empty data folder or NATS account"
            )
    account = await Account.read(connection, replicas)
    # What `set_up` will add must go too, if the restore fails.
    made = [name for name in _LEFT_OUT if not await api.find(connection, f"STREAM.INFO.{name}")]
    try:
        # The log last, since clients take it as the sign that the store is ready.
        for name in sorted(manifest.streams, key=lambda name: name == subjects.HISTORY):
            described = manifest.streams[name]
            config = described["config"] | {"num_replicas": replicas, "placement": None}
            # An operator's own number stays, unless the account has a limit, which it might exceed.
            fitted = account.fit(config, None)["max_consumers"]
            if fitted == -1 or config["max_consumers"] == -1:
                config["max_consumers"] = fitted
            with archive.open(name) as member, naming_cures():
                await _load(connection, described | {"config": config}, member, source)
            made.append(name)
            if name + _LATE in archive.namelist():
                with archive.open(name + _LATE) as member:
                    await late_writes.load(connection, member)
        store = Store(connection, await resources.set_up(connection))
        await forget_holder(store)
        for shard, seq in enumerate(manifest.ack_floors):
            consumer = f"{subjects.HISTORY}.{subjects.shard_consumer(shard)}"
            await api.request(connection, f"CONSUMER.RESET.{consumer}", {"seq": seq + 1})
            await _restore_approvals(store, shard, seq + 1)
        await end_chains(store, min(manifest.ack_floors) + 1)
    except BaseException:
        for name in made:
            with contextlib.suppress(DagNatsError):
                await api.request(connection, f"STREAM.DELETE.{name}")
        raise


async def _load(connection: Connection, description: dict[str, Any], file: IO[bytes], source: str) -> None:
    try:
        await stream_copy.load(connection, description, file)
    except Unavailable as error:
        if source or _minor_version(connection.server_version) >= _NEW_SNAPSHOTS:
            raise
        raise Unavailable(
            f"{error}. This NATS is version {connection.server_version}: "
            "a backup made on {0}.{1} or later needs {0}.{1} or later".format(*_NEW_SNAPSHOTS)
        ) from None


def _minor_version(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d{1,6}", version)[:2])


async def _restore_approvals(store: Store, shard: int, start: int) -> None:
    """The engine takes a request that is in the log as stored, but it may be newer than the bucket's copy."""
    requests = store.bucket(subjects.APPROVALS)
    async for stored in api.read(store.connection, subjects.HISTORY, f"history.{shard}.*", start):
        with contextlib.suppress(wire.Unreadable):
            event = wire.decode(wire.EVENT, stored.message.data)
            run_id = stored.message.subject.rpartition(".")[2]
            if event.type == events.APPROVAL_REQUESTED and names.is_step_id(event.step_id):
                await requests.put(f"{run_id}.{event.step_id}", bytes(event.payload))
