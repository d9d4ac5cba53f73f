"""Which objects in the bucket of values an event needs.

An object must stay while the run that it is named for does (`values.owner_of`), since tasks and a map's
stored outputs refer to it without any event. Past that, it must stay while an event or a scheduled run
(`values.objects_of(run.input_ref)`) names it.
"""

import contextlib

from dagnats.protocol import events, functions, values, wire


def objects_named_by(event: wire.Event) -> set[str]:
    references = [event.payload_ref]
    with contextlib.suppress(wire.Unreadable):
        if event.type in (events.WORKFLOW_STARTED, events.WORKFLOW_PINNED):
            references.append(wire.decode(wire.START, event.payload).input_ref)
        elif event.type == events.FUNCTION_DECIDED:
            references += [call.input_ref for call in wire.decode(functions.DECISIONS, event.payload).calls]
    return {name for reference in references for name in values.objects_of(reference)}
