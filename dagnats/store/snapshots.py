"""A run's snapshot in `workflow_runs`: a cache of the fold of its log, never the only copy of a fact."""

import zlib
from urllib.parse import unquote_plus, urlencode

import msgspec
from msgspec import structs

from dagnats.core.graph import NO_GRAPH
from dagnats.core.state import Function, Run
from dagnats.jetstream.message import Message, header_lines
from dagnats.protocol import subjects, wire
from dagnats.protocol.records import RunSummary
from dagnats.protocol.versions import FIRST_RULES, LATEST_RULES

BUCKET = subjects.SNAPSHOTS
key = subjects.snapshot_key
# A larger run is stored without its steps and read back from the log. Writing it whole at every
# checkpoint would make an event cost more the larger the run is, and it might not fit one message.
SIZE_BYTES_MAX = 64 << 10
_ENCODED_BYTES_MAX = 256 << 10
SAVED_BY = "Dagnats-Saved-By"  # one ownership of a shard
HAS_VALUES = "Dagnats-Values"  # only if the run refers to the object store
_LABELS = "Dagnats-Labels"  # encoded as a query string
ARCHIVED = "Dagnats-Archived"  # on the marker of a snapshot whose run has moved to the archive
_CHECKSUM = "Dagnats-Checksum"
_RULES = "Dagnats-Rules"  # by which the writer folded the run
# A client of the first release folds a run without steps from `first_seq`, by the only rules that it knows.
# Sent past the end of the log, it finds no run rather than a wrong one.
_PAST_THE_LOG = 1 << 62
_decode = msgspec.json.Decoder(Run).decode


def encode(run: Run, max_bytes: int = _ENCODED_BYTES_MAX) -> tuple[bytes, str]:
    """The value and its headers, which are all that a listing reads."""
    data = b"" if is_oversized(run) else wire.encode(structs.replace(run, graph=NO_GRAPH))
    if not 0 < len(data) <= min(max_bytes, _ENCODED_BYTES_MAX):
        outline = _without_steps(run)
        if run.rules > FIRST_RULES:
            outline.first_seq += _PAST_THE_LOG
        data = wire.encode(outline)
    headers = {
        "Dagnats-Workflow": run.workflow_id,
        "Dagnats-Status": run.status,
        "Dagnats-Created": run.created_at,
        "Dagnats-Completed": run.completed_at,
        "Dagnats-Revision": run.revision,
        _LABELS: urlencode(run.labels) if run.labels else "",
        _RULES: str(run.rules),
        _CHECKSUM: str(zlib.crc32(data)),
    }
    if run.has_stored_values:
        headers[HAS_VALUES] = "true"
    return data, header_lines(headers)


def decode(message: Message) -> Run | None:
    """The run, without its graph. None if the snapshot is damaged, deleted or of newer rules."""
    if message.header(_CHECKSUM) != str(zlib.crc32(message.data)):
        return None
    try:
        run = _decode(message.data)
    except (msgspec.DecodeError, RecursionError):
        return None
    if run.rules > LATEST_RULES:
        return None
    run.first_seq %= _PAST_THE_LOG
    # `dagnats rebuild` of the first release wrote it, and may have folded the log by the wrong rules.
    is_untrusted = not (message.header(_RULES) or message.header(SAVED_BY))
    return _without_steps(run) if is_untrusted else run


def summary(run: Run) -> RunSummary:
    return RunSummary(
        run.run_id, run.workflow_id, run.status, run.created_at, run.completed_at, run.revision, run.labels
    )


def read_summary(run_id: str, message: Message) -> RunSummary:
    """From the headers alone. A snapshot that the first release wrote gives no revision."""
    header = message.header
    labels = header(_LABELS)
    return RunSummary(
        run_id,
        header("Dagnats-Workflow"),
        header("Dagnats-Status"),
        header("Dagnats-Created"),
        header("Dagnats-Completed"),
        header("Dagnats-Revision"),
        _read_labels(labels) if labels else {},
    )


def _read_labels(query: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in query.split("&")]
    if "%" in query or "+" in query:
        return {unquote_plus(key): unquote_plus(value) for key, _, value in pairs}
    return {key: value for key, _, value in pairs}


def is_oversized(run: Run) -> bool:
    # An older reader would misread a stand-in.
    return run.size_bytes > SIZE_BYTES_MAX or run.has_stored_values


def _without_steps(run: Run) -> Run:
    function = run.function and Function(
        interruption=run.function.interruption,
        restarted_ns=run.function.restarted_ns,
        checkpoint_seq=run.function.checkpoint_seq,
    )
    return Run(
        run.run_id,
        run.workflow_id,
        run.status,
        run.created_at,
        run.revision,
        run.first_seq,
        run.seq,
        {},
        error=run.error,
        completed_at=run.completed_at,
        parent_run_id=run.parent_run_id,
        partial=True,
        rules=run.rules,
        function=function,
        labels=run.labels,
    )
