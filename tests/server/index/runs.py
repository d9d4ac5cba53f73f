from dagnats.core.state import Run
from dagnats.protocol.records import RunSummary
from dagnats.protocol.times import SECOND, format_time
from dagnats.store import snapshots


def summary(number, status="completed", workflow="flow", labels=None, second=None):
    created = format_time((1_700_000_000 + (number if second is None else second)) * SECOND)
    ended = "" if status == "running" else created
    return RunSummary(f"run{number}", workflow, status, created, ended, "revision", labels or {})


def headers(run):
    fields = run.run_id, run.workflow_id, run.status, run.created_at, run.revision, 1, 2, {}
    return snapshots.encode(Run(*fields, completed_at=run.completed_at, labels=run.labels))[1]
