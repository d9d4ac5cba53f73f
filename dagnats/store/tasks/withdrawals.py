"""Which tasks the engine no longer wants: from its notices, and from snapshots in case one was missed."""

import logging
from collections import OrderedDict
from collections.abc import Callable

import msgspec

from dagnats.errors import Unavailable
from dagnats.jetstream.message import Message
from dagnats.protocol import names, subjects, wire
from dagnats.store.store import Store

log = logging.getLogger(__name__)

_CACHED_NOTICES_MAX = 50_000


class _RunStatus(msgspec.Struct, gc=False):
    status: str = ""
    seq: int = 0


_RUN_STATUS = msgspec.json.Decoder(_RunStatus)


async def ended_at(store: Store, run_id: str) -> int:
    """The log sequence at which the run's snapshot shows it ended. 0 if it does not, or cannot be read."""
    try:
        entry = await store.bucket(subjects.SNAPSHOTS).get(subjects.snapshot_key(run_id))
        run = wire.decode(_RUN_STATUS, entry.value) if entry else _RunStatus()
    except (Unavailable, ValueError):
        return 0
    return run.seq if run.status in wire.TERMINAL else 0


class Withdrawals:
    """Remembers the latest notices, since a task may still be on its way when its notice arrives."""

    def __init__(self, store: Store, on_withdrawal: Callable[[], None]) -> None:
        self._store, self._on_withdrawal = store, on_withdrawal
        self._log_seqs: OrderedDict[str, int] = OrderedDict()  # by run id or `{run}.{step}`
        self._subscription = store.connection.subscribe(subjects.WITHDRAWALS, self._on_notice)
        # After a power cut, the log may no longer have what a notice came of.
        self._stop_listening = store.connection.on_reconnect(self._log_seqs.clear)

    def close(self) -> None:
        self._subscription.cancel()
        self._stop_listening()

    def covers(self, task: wire.Task) -> bool:
        known = self._log_seqs
        if not known:
            return False
        latest = max(known.get(task.run_id, 0), known.get(task.task_id, 0))
        if names.MAP_INFIX in task.step_id:
            latest = max(latest, known.get(task.task_id.rpartition(names.MAP_INFIX)[0], 0))
        return latest > task.log_seq

    async def look_up(self, run_id: str) -> None:
        if log_seq := await ended_at(self._store, run_id):
            self._remember(wire.Withdrawal(run_id, [], log_seq))

    def _on_notice(self, message: Message) -> None:
        try:
            notice = wire.decode(wire.WITHDRAWAL, message.data)
        except wire.Unreadable as error:
            log.warning("ignored an unreadable message on %s: %s", message.subject, error)
            return
        if notice.log_seq:
            self._remember(notice)
        else:  # a repair takes the earlier ones back
            self._log_seqs.clear()

    def _remember(self, notice: wire.Withdrawal) -> None:
        known = self._log_seqs
        for key in [f"{notice.run_id}.{step_id}" for step_id in notice.step_ids] or [notice.run_id]:
            known[key] = max(known.pop(key, 0), notice.log_seq)
        while len(known) > _CACHED_NOTICES_MAX:
            known.popitem(last=False)
        self._on_withdrawal()
