"""A stream in memory, made from the same configuration as the real one."""

import functools
import re
from bisect import bisect_left
from collections import defaultdict

from dagnats.jetstream.message import Message, Stored
from dagnats.protocol import subjects
from dagnats.protocol.times import HOUR, MINUTE, parse_duration

WRONG_LAST_SEQUENCE = 10071
DUPLICATE_IN_BATCH = 10201


class Refusal(Exception):
    def __init__(self, code, description):
        super().__init__(description)
        self.answer = {"error": {"err_code": code, "description": description}}


def matches(pattern, subject):
    return _expression(pattern).fullmatch(subject) is not None


@functools.lru_cache(maxsize=1024)
def _expression(pattern):
    return re.compile(re.escape(pattern).replace(r"\*", "[^.]+").replace(">", ".+"))


class Stream:
    def __init__(self, config, shards, loop):
        self.name = config["name"]
        self.prefixes = tuple(subject.removesuffix(">") for subject in config["subjects"])
        self.messages = {}
        self.last_seq = 0
        self.listeners = []  # each gets every message that is stored
        self.on_deleted = lambda stored: None
        self.first_stored = {}  # for the checks: each id that was ever stored, with its sequence
        self.times = {}  # and the time of each sequence
        self.config, self._shards, self._loop = config, shards, loop
        self._by_subject = defaultdict(list)
        self._recent_ids = {}
        self._last_ns = 0

    def store(self, message):
        """Return the sequence. Raises Refusal."""
        if earlier := self._duplicate_of(message):
            return earlier.seq
        subject = message.subject
        if "subject_transform" in self.config:
            subject = subjects.stored_history(subject.removeprefix("history."), self._shards)
        last = self.last(message.header("Nats-Expected-Last-Subject-Sequence-Subject") or subject)
        expected = message.header("Nats-Expected-Last-Subject-Sequence")
        if expected and int(expected) != (last.seq if last else 0):
            raise Refusal(WRONG_LAST_SEQUENCE, f"wrong last sequence: {last.seq if last else 0}")
        limit = 1 if message.header("Nats-Rollup") else self.config.get("max_msgs_per_subject")
        while limit and len(self._by_subject[subject]) >= limit:
            self.delete(self._by_subject[subject][0])
        self.last_seq += 1
        self._last_ns = max(self._loop.time_ns(), self._last_ns + 1)
        stored = Stored(self.last_seq, self._last_ns, Message(subject, "", message.data, message.raw_headers))
        self.messages[stored.seq] = stored
        self.times[stored.seq] = stored.time_ns
        self._by_subject[subject].append(stored.seq)
        if message_id := message.header("Nats-Msg-Id"):
            self._recent_ids[message_id] = stored
            self.first_stored.setdefault(message_id, stored.seq)
        if ttl := message.header("Nats-TTL"):
            self._loop.call_later(parse_duration(ttl) / 1e9, self.delete, stored.seq)
        elif 0 < (max_age := self.config.get("max_age", 0)) < HOUR:  # no simulation lasts longer
            self._loop.call_later(max_age / 1e9, self.delete, stored.seq)
        for listener in self.listeners:
            listener(stored)
        return stored.seq

    def store_all(self, batch):
        if any(map(self._duplicate_of, batch)):
            raise Refusal(DUPLICATE_IN_BATCH, "atomic publish batch contains duplicate message id")
        return [self.store(message) for message in batch][-1]

    def delete(self, seq):
        if stored := self.messages.pop(seq, None):
            self._by_subject[stored.message.subject].remove(seq)
            self.on_deleted(stored)
        return stored

    def last(self, subject):
        seqs = self._by_subject.get(subject)
        return self.messages[seqs[-1]] if seqs else None

    def select(self, pattern, start=1):
        if "*" not in pattern and pattern[-1] != ">":
            seqs = self._by_subject.get(pattern, [])
            return [self.messages[seq] for seq in seqs[bisect_left(seqs, start) :]]
        found = filter(None, map(self.messages.get, range(start, self.last_seq + 1)))
        return [stored for stored in found if matches(pattern, stored.message.subject)]

    def live(self):
        """All but a bucket's delete markers."""
        return [stored for stored in self.messages.values() if not is_marker(stored)]

    def _duplicate_of(self, message):
        earlier = self._recent_ids.get(message.header("Nats-Msg-Id"))
        window = self.config.get("duplicate_window", 2 * MINUTE)
        return earlier if earlier and self._loop.time_ns() - earlier.time_ns < window else None


def is_marker(stored):
    return bool(stored.message.header("KV-Operation"))
