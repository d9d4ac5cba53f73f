"""Whether a stream that exists is ours, and which of its settings would lose or stop work."""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple

from dagnats.protocol import subjects
from dagnats.protocol.events import DUPLICATE_WINDOW
from dagnats.protocol.times import format_duration

StreamConfig = dict[str, Any]

OWNER: Final = {"dagnats.owner": "dagnats"}  # metadata, which the first release did not write
MEMBERS: Final = "KV_members"  # its subjects and transform follow the store's format

GO_SDK_BUCKETS: Final = ("KV_services", "KV_worker_status")  # the first release made neither
_EXPENDABLE = (subjects.TELEMETRY, subjects.TRIGGER_HISTORY, subjects.CHUNKS)
_OPEN_TO_OTHERS = (subjects.EVENTS, "TASKS")  # any program may publish to these
_COUNT_LIMITS = ("max_msgs", "max_bytes")


class Problem(NamedTuple):
    text: str  # one line, with the cause and the remedy
    fatal: bool = True  # else it is a warning
    foreign: bool = False  # another program's stream is in the way


def foreign(name: str, *, has_log: bool = False) -> Problem:
    """It is only a warning where the engine needs none, or has been doing without."""
    fatal = name not in GO_SDK_BUCKETS and not (has_log and name == subjects.TELEMETRY)
    what = f"bucket {name[3:]} (stream {name})" if name.startswith("KV_") else f"stream {name}"
    text = f"the {what} was made by another program and is left untouched: use a NATS account of its own"
    return Problem(f"{text} for DagNats", fatal, foreign=True)


def captured(subject: str, stream: str) -> Problem:
    text = f"another program's stream {stream} captures subjects in {subject}, which DagNats needs"
    return Problem(f"{text}: use a NATS account of its own for DagNats", foreign=True)


def is_ours(wanted: StreamConfig, info: dict[str, Any], *, has_log: bool) -> bool:
    """For a stream of the engine. One without our mark is known by what the first release made."""
    found, name = info["config"], wanted["name"]
    if OWNER.items() <= found.get("metadata", {}).items() or name == subjects.HISTORY:
        return True
    if name != MEMBERS and not set(wanted["subjects"]) <= set(found.get("subjects", ())):
        return False
    if name.startswith("KV_"):
        was_adopted = has_log and name not in GO_SDK_BUCKETS
        return bool(found.get("allow_msg_ttl") and (was_adopted or found.get("allow_atomic")))
    if has_log or (name == subjects.TASKS and found["retention"] == "workqueue"):
        return True
    # A node of the first release may be half-way through its set-up.
    is_alike = all(found.get(key) == wanted[key] for key in ("subjects", "discard", "allow_direct"))
    return is_alike and found["max_age"] == wanted.get("max_age", 0) and not info["state"]["last_seq"]


def serves(wanted: StreamConfig, found: StreamConfig) -> bool:
    """For a stream that other programs may make for the same purpose, as they see fit."""
    theirs = found.get("subjects", ())
    return all(any(_overlap(ours, subject) for subject in theirs) for ours in wanted["subjects"])


def _overlap(one: str, other: str) -> bool:
    for left, right in zip(one.split("."), other.split("."), strict=False):
        if ">" in (left, right):
            return True
        if left != right and "*" not in (left, right):
            return False
    return one.count(".") == other.count(".")


def harmful_settings(wanted: StreamConfig, found: StreamConfig, max_payload: int) -> list[Problem]:
    name = wanted["name"]
    # Nothing waits for these, so they are never a reason to stay down.
    fatal = name not in _EXPENDABLE
    return [
        *(Problem(f"the stream {name} {text}", fatal) for text in _breaking(wanted, found)),
        *(
            Problem(f"the stream {name} {text}", False)
            for text in _risky(wanted, found, max_payload)
            if fatal
        ),
    ]


def _breaking(wanted: StreamConfig, found: StreamConfig) -> Iterator[str]:
    name = wanted["name"]
    if found.get("sealed"):
        yield "is sealed, so it stores nothing more: restore a backup into an empty account"
        return
    if found.get("no_ack"):
        yield "has no_ack, so no write is confirmed: turn that off"
    for key in ("mirror", "sources", "allow_msg_counter"):
        if found.get(key) and not (key == "sources" and name in _OPEN_TO_OTHERS):
            yield f"has the setting {key}, so it would not hold just what DagNats writes: remove that"
    if name != MEMBERS:
        if not serves(wanted, found):
            yield f"lacks some of its subjects: set them to {', '.join(wanted['subjects'])}"
        transform = wanted.get("subject_transform")
        if found.get("subject_transform") != transform:
            remedy = f"set it to {transform['src']} -> {transform['dest']}" if transform else "remove it"
            yield f"has a changed subject_transform, so messages would not be found: {remedy}"
        if found.get("deny_purge") and wanted.get("allow_rollup_hdrs"):
            yield "has deny_purge, which forbids the rollups that DagNats writes: make it anew without"
    if found["retention"] != wanted["retention"] and OWNER.items() <= wanted.get("metadata", {}).items():
        yield f"has retention {found['retention']}, which loses or repeats work: use {wanted['retention']}"
    if found.get("discard_new_per_subject") and name.startswith("KV_"):
        yield "has discard_new_per_subject, so no key can change: turn that off"


def _risky(wanted: StreamConfig, found: StreamConfig, max_payload: int) -> Iterator[str]:
    name, age = wanted["name"], wanted.get("max_age", 0)
    is_bucket = name.startswith("KV_")
    if found["retention"] == "interest" != wanted["retention"]:
        yield f"has retention interest, which drops what has no consumer: set it to {wanted['retention']}"
    if found["max_age"] and not 0 < age <= found["max_age"]:
        remedy = f"set it to {format_duration(age) if age else 0}"
        yield f"has max_age {format_duration(found['max_age'])}, which drops what is still needed: {remedy}"
    if found["discard"] == "old" and (limits := [key for key in _COUNT_LIMITS if found[key] > 0]):
        yield f"has discard old with {limits[0]}, which drops what is still needed: set discard to new"
    each, ours = found["max_msgs_per_subject"], wanted.get("max_msgs_per_subject", -1)
    if each > 0 and not (is_bucket or 0 < ours <= each or found.get("discard_new_per_subject")):
        yield f"has max_msgs_per_subject {each}, which drops what is still needed: set it to {ours}"
    if 0 < found.get("max_msg_size", -1) < max_payload:
        yield f"has max_msg_size {found['max_msg_size']}, so it refuses larger values: set it to -1"
    if found.get("persist_mode") == "async":
        yield "has persist_mode async, so a crash loses confirmed writes: make it anew without"
    if found["storage"] == "memory" != wanted["storage"] and name != subjects.STICKY:
        yield "has storage memory, so a restart of NATS empties it: make it anew with file"
    for key in ("deny_delete", "deny_purge"):
        if found.get(key) and not is_bucket:
            yield f"has {key}, so what is finished or cancelled cannot be removed: make it anew without"
    if found.get("consumer_limits", {}).get("inactive_threshold"):
        yield "has consumer_limits.inactive_threshold, so idle consumers lose their place: remove it"
    if found.get("subject_delete_marker_ttl"):
        yield "has subject_delete_marker_ttl, which adds messages that DagNats did not write: remove it"
    if name == subjects.HISTORY and found["duplicate_window"] < DUPLICATE_WINDOW:
        remedy = f"set it to {format_duration(DUPLICATE_WINDOW)}"
        yield f"has a shorter duplicate_window, so an event that is sent again is stored twice: {remedy}"
