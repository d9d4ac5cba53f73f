"""Stream names, subjects, consumer names and shared keys."""

HISTORY = "WORKFLOW_HISTORY"
TASKS = "TASK_QUEUES"
EVENTS = "EVENTS"
DEAD_LETTERS = "DEAD_LETTERS"
TELEMETRY = "TELEMETRY"
TIMERS = "SLEEP_TIMERS"
STICKY = "STICKY_TASKS"
TRIGGER_HISTORY = "TRIGGER_HISTORY"
CHUNKS = "STREAMED_OUTPUT"

ALL_CHUNKS = "stream.>"  # among the subjects of CHUNKS, unless the setting `stream_replay` is off
CHUNKS_SINCE_KEY = "dagnats.kept_since"  # in its metadata, once that setting was turned on again

# Buckets that several kinds of process use.
SNAPSHOTS = "workflow_runs"
WAITERS = "event_waiters"
APPROVALS = "approval_tokens"

# Buckets of the object store.
VALUES = "dagnats_values"
ARCHIVE = "dagnats_archive"

# Core subjects of our own. A message there is a hint that speeds things up; none is the only copy of a fact.
WITHDRAWALS = "dagnats.withdrawn"
LEASES_CHANGED = "dagnats.leases"
LARGE_TASK_QUEUED = "dagnats.large"  # carries the name of the ordinary queue
RECHECK_WAITERS = "dagnats.waiters.recheck"

# No name has it, so only workers that know references take the tasks whose subjects do.
LARGE = "~"

_RESERVED_ROOTS = (
    "api", "dagnats", "dead", "event", "history", "scheduled",
    "sleep", "sticky", "stream", "task", "telemetry", "trigger",
)  # fmt: skip


def is_reserved(root: str) -> bool:
    """Whether subjects with that first token have a meaning to DagNats or to NATS."""
    return root in _RESERVED_ROOTS or root.startswith(("$", "_"))


def shard_of(run_id: str, shards: int) -> int:
    """FNV-1a, as in the server's `partition` subject transform."""
    # A power of two needs only the low bits, which depend on no others. Small numbers are quicker.
    mask = 0xFFFFFFFF if shards & (shards - 1) else shards - 1
    value, prime = 0x811C9DC5 & mask, 0x01000193 & mask
    for byte in run_id.encode():
        value = ((value ^ byte) * prime) & mask
    return value % shards


def history(run_id: str) -> str:
    """Where a run's events are published."""
    return f"history.{run_id}"


def stored_history(run_id: str, shards: int) -> str:
    """Where the stream's transform stores them."""
    return f"history.{shard_of(run_id, shards)}.{run_id}"


def object_stream(bucket: str) -> str:
    return f"OBJ_{bucket}"


def snapshot_key(run_id: str) -> str:
    return f"run.{run_id}"


def shard_consumer(shard: int) -> str:
    return f"shard-{shard}"


def task_queue(task_type: str, group: str = "") -> str:
    """What stands between `task.` and the run id."""
    return f"{task_type}.{group}" if group else task_type


def large_queue(queue: str) -> str:
    """Where the tasks of `queue` go that carry a reference."""
    return f"{LARGE}.{queue}"


def ordinary_queue(large_task_subject: str) -> str:
    return large_task_subject.split(".", 2)[2].rpartition(".")[0]


def task(queue: str, run_id: str) -> str:
    return f"task.{queue}.{run_id}"


def sticky_task(task_type: str, worker_id: str, run_id: str, *, large: bool = False) -> str:
    return f"sticky.{LARGE * large}{task_type}.{worker_id}.{run_id}"


def task_consumer(queue: str) -> str:
    return "workers-" + queue.replace(".", "-")


def timer(run_id: str, step_id: str) -> str:
    return f"sleep.{run_id}.{step_id or '_run'}"


def scheduled(workflow: str) -> str:
    return f"scheduled.{workflow}"


def trigger_fired(trigger_id: str) -> str:
    return f"trigger.fire.{trigger_id}"


def dead_letter(run_id: str, step_id: str) -> str:
    return f"dead.{run_id}.{step_id}"


def approval(run_id: str, step_id: str) -> str:
    return f"approval.{run_id}.{step_id}"


def http_response(run_id: str) -> str:
    return f"dagnats.http.response.{run_id}"


def run_ended(listener: str, run_id: str) -> str:
    """A starter subscribes with its own `listener` and `*`; anyone else with `*` and the run id."""
    return f"dagnats.ended.{listener or '_'}.{run_id}"


def function_news(queue: str) -> str:
    """Carries the id of a run whose log has something new for the worker that has its function."""
    return f"dagnats.function.{queue}"


def process_report(member_id: str) -> str:
    return f"dagnats.process.{member_id}.report"


def process_metrics(slot: str) -> str:
    return f"dagnats.process.{slot}.metrics"


def repair(shard: int) -> str:
    return f"dagnats.shard.{shard}.repair"


def unsaved_runs(shard: int) -> str:
    return f"dagnats.shard.{shard}.unsaved"
