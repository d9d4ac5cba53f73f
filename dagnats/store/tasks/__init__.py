"""A task's way from its queue to its ack, which workers and bridges share.

`queue` pulls a task. `delivery` stores its result and only then acks it (`TaskDelivery._ack`). `in_flight`
keeps it alive meanwhile, and sends the acks in batches.
"""
