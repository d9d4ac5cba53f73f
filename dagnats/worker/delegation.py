"""For handlers that pass their step on to a capability or an agent."""

from msgspec import Raw

from dagnats.errors import PermanentError
from dagnats.jetstream.publisher import Publisher
from dagnats.protocol import names, wire
from dagnats.protocol.codec import decoder_for
from dagnats.store.tasks.delivery import TaskDelivery
from dagnats.worker.context import TaskContext

_decode_fields = decoder_for(dict[str, Raw])


def publisher_of(context: TaskContext) -> Publisher:
    """The worker's own, so that the handler has no connection to set up or to close."""
    if not isinstance(context._assignment, TaskDelivery):
        raise PermanentError(f"task {context.task_type} needs a worker on NATS, not on the HTTP bridge")
    return context._assignment.queue.store.publisher


def handover_id(context: TaskContext) -> str:
    """The same for every delivery of the step's task, and new for a retry or a loop's next round."""
    return names.derived_id(context.task_id, str(context.attempt), str(context.iteration))


def fields_of(payload: Raw) -> dict[str, Raw]:
    """The fields of an object. Any other input but null becomes the field `input`."""
    data = bytes(payload).strip()
    if data.startswith(b"{"):
        fields: dict[str, Raw] = _decode_fields(data)
        return fields
    return {} if data == wire.NULL else {"input": Raw(data)}
