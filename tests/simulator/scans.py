"""A consumer without acks, through which one reader goes over a stretch of a stream."""

from dagnats.jetstream.message import Message


class Scan:
    def __init__(self, stream, name, config):
        self._stream, self._name, self._config = stream, name, config
        self._next_seq, self._delivered = config["opt_start_seq"], 0

    def info(self):
        return {"config": self._config, "num_pending": len(self._pending())}

    def pull(self, link, reply, request):
        pending = self._pending()
        for place, stored in enumerate(pending[: request["batch"]], 1):
            self._next_seq, self._delivered = stored.seq + 1, self._delivered + 1
            numbers = f"1.{stored.seq}.{self._delivered}.{stored.time_ns}.{len(pending) - place}"
            message, ack = stored.message, f"$JS.ACK.{self._stream.name}.{self._name}.{numbers}"
            data = b"" if self._config.get("headers_only") else message.data
            link.answer(reply, Message(message.subject, ack, data, message.raw_headers))
        if len(pending) < request["batch"]:
            link.answer_status(reply, "404 No Messages", {})

    def _pending(self):
        return self._stream.select(self._config.get("filter_subject", ">"), self._next_seq)
