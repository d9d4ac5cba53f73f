"""As much of a NATS server as shards and workers use."""

import base64
import contextvars
from collections import Counter, defaultdict

import orjson

from dagnats.jetstream import api
from dagnats.jetstream.message import Message, id_header
from dagnats.protocol import subjects, wire
from dagnats.protocol.times import format_time
from dagnats.store.layout import stream_configs
from tests.simulator.consumer import ShardConsumer
from tests.simulator.queues import TaskConsumer
from tests.simulator.scans import Scan
from tests.simulator.streams import Refusal, Stream

_CONSUMER_EXISTS = 10148
_INSUFFICIENT_RESOURCES = 10023
_INCOMPLETE_BATCH = 10176
_NO_SUCH_SEQUENCE = 10043


def message_of(subject, data, headers=""):
    return Message(subject, "", data, f"NATS/1.0\r\n{headers}\r\n".encode() if headers else b"")


class Server:
    def __init__(self, loop, dice, layout, max_payload):
        self.dice, self.context = dice, contextvars.Context()
        self.loop, self.layout, self.max_payload = loop, layout, max_payload
        self.streams = {
            config["name"]: Stream(config, layout.shards, loop) for config in stream_configs(layout)
        }
        self.history = self.streams[subjects.HISTORY]
        consumers = (ShardConsumer(self.history, shard, loop) for shard in range(layout.shards))
        self.consumers = {consumer.name: consumer for consumer in consumers}
        self.links = []
        self.observers = []  # each gets every link and message before the server acts on it
        self.full = set()  # the names of streams that refuse all
        self.replica_lag_ns = 0  # of direct reads of the log
        self.task_consumers = {}  # by stream and name
        self._batches = defaultdict(list)
        self._scans = {}  # by name
        self._by_prefix = {prefix: stream for stream in self.streams.values() for prefix in stream.prefixes}
        self._by_prefix[f"$O.{subjects.ARCHIVE}."] = self.streams[subjects.object_stream(subjects.ARCHIVE)]

    def bucket(self, name):
        return self.streams[f"KV_{name}"]

    def append(self, event, message_id, headers=""):
        """For those who need no connection."""
        headers += id_header(message_id)
        self.history.store(message_of(subjects.history(event.run_id), wire.encode(event), headers))

    def receive(self, link, message):
        if message.header("Nats-Trace-Only"):
            return
        for observer in self.observers:
            observer(link, message)
        subject = message.subject
        root = ".".join(subject.split(".", 2)[: 2 if subject[0] == "$" else 1]) + "."
        try:
            if root == "$JS.API.":
                answer = self._api(link, message, subject.removeprefix(root))
            elif root == "$JS.ACK.":
                answer = self._ack(subject.split("."), message.data)
            elif root in self._by_prefix:
                answer = self._publish(self._by_prefix[root], message)
            else:
                for other in self.links:
                    other.deliver(subject, [message])
                if message.reply and not any(other.listens_to(subject) for other in self.links):
                    link.answer_status(message.reply, "503", {})
                return
        except Refusal as refusal:
            answer = refusal.answer
        if message.reply and answer is not None:
            reply = message_of(message.reply, orjson.dumps(answer))
            if root in self._by_prefix:
                link.confirm(root, reply)
            else:
                link.answer(message.reply, reply)

    def _publish(self, stream, message):
        if stream.name in self.full:
            raise Refusal(_INSUFFICIENT_RESOURCES, "insufficient resources")
        if not (batch_id := message.header("Nats-Batch-Id")):
            return {"seq": stream.store(message)}
        self._batches[batch_id].append(message)
        if not message.header("Nats-Batch-Commit"):
            return None
        batch = self._batches.pop(batch_id)
        if len(batch) != int(message.header("Nats-Batch-Sequence")):
            raise Refusal(_INCOMPLETE_BATCH, "atomic publish batch is incomplete")
        return {"seq": stream.store_all(batch)}

    def _ack(self, tokens, body):
        stream, consumer, seq = tokens[2], tokens[3], int(tokens[5])
        if stream == subjects.HISTORY:
            self.consumers[consumer].ack(seq)
        elif found := self.task_consumers.get((stream, consumer)):
            found.ack(seq, body)
        return {}

    def _api(self, link, message, call):
        body = orjson.loads(message.data or b"{}")
        match call.split("."):
            case ["CONSUMER", "MSG", "NEXT", _, name] if name in self._scans:
                return self._scans[name].pull(link, message.reply, body)
            case ["CONSUMER", "MSG", "NEXT", subjects.HISTORY, name]:
                return self.consumers[name].pull(link, message.reply, body)
            case ["DIRECT", "GET", name]:
                return self._read_page(link, message.reply, self.streams[name], body)
            case ["STREAM", "MSG", "GET", name]:
                return self._get(self.streams[name], body)
            case ["STREAM", "INFO", name]:
                if name not in self.streams:
                    raise Refusal(api.STREAM_NOT_FOUND, "stream not found")
                state = {
                    "first_seq": min(self.streams[name].messages, default=self.streams[name].last_seq + 1),
                    "last_seq": self.streams[name].last_seq,
                    "messages": len(self.streams[name].messages),
                }
                if wanted := body.get("subjects_filter"):
                    state["subjects"] = Counter(s.message.subject for s in self.streams[name].select(wanted))
                return {
                    "config": self.streams[name].config,
                    "state": state,
                    "ts": format_time(self.loop.time_ns()),
                }
            case ["STREAM", "MSG", "DELETE", name]:
                if not self.streams[name].delete(body["seq"]):
                    raise Refusal(_NO_SUCH_SEQUENCE, "sequence not found")
            case ["STREAM", "PURGE", name]:
                for stored in self.streams[name].select(body.get("filter", ">")):
                    if "seq" not in body or stored.seq < body["seq"]:
                        self.streams[name].delete(stored.seq)
            case ["CONSUMER", "PAUSE", _, _]:
                pass  # as if it had lapsed at once, which a recall must bear
            case ["CONSUMER", "CREATE", stream, name] if name.startswith("scan-"):
                self._scans[name] = Scan(self.streams[stream], name, body["config"])
                return self._scans[name].info()
            case ["CONSUMER", "DELETE", _, name] if name.startswith("scan-"):
                self._scans.pop(name, None)
            case ["CONSUMER", "UNPIN", subjects.HISTORY, name]:
                self.consumers[name].unpin()
            case ["CONSUMER", "RESET", subjects.HISTORY, name]:
                self.consumers[name].reset()
            case ["CONSUMER", "INFO", subjects.HISTORY, name]:
                return {"ack_floor": {"stream_seq": self.consumers[name].ack_floor}}
            case ["CONSUMER", "MSG", "NEXT", stream, name]:
                found = self.task_consumers.get((stream, name))
                return found and found.pull(link, message.reply, body)
            case ["CONSUMER", "CREATE", stream, name]:
                return self._create_consumer(stream, name, body).info()
            case ["CONSUMER", "INFO", stream, name]:
                return self._task_consumer(stream, name).info()
            case ["CONSUMER", "DELETE", stream, name]:
                self._task_consumer(stream, name).delete()
            case ["CONSUMER", "LIST", stream]:
                infos = [each.info() for each in self.task_consumers.values() if each.stream.name == stream]
                return {"consumers": infos, "total": len(infos)}
            case _:
                raise NotImplementedError(f"the simulated server has no $JS.API.{call}")
        return {}

    def _create_consumer(self, stream, name, request):
        config = request["config"]
        if not (found := self.task_consumers.get((stream, name))):
            found = self.task_consumers[stream, name] = TaskConsumer(self, self.streams[stream], name, config)
        elif request.get("action") == "create" and found.config != config:
            raise Refusal(_CONSUMER_EXISTS, "consumer already exists")
        found.config = config
        return found

    def _task_consumer(self, stream, name):
        if (stream, name) not in self.task_consumers:
            raise Refusal(api.CONSUMER_NOT_FOUND, "consumer not found")
        return self.task_consumers[stream, name]

    def _get(self, stream, query):
        if "last_by_subj" in query:
            stored = stream.last(query["last_by_subj"])
        elif "next_by_subj" not in query:
            stored = stream.messages.get(query["seq"])
        else:
            stored = next(iter(stream.select(query["next_by_subj"], query["seq"])), None)
        if stored is None:
            raise Refusal(api.NO_MESSAGE_FOUND, "no message found")
        return {
            "message": {
                "subject": stored.message.subject,
                "seq": stored.seq,
                "time": format_time(stored.time_ns),
                "data": base64.b64encode(stored.message.data).decode(),
                "hdrs": base64.b64encode(stored.message.raw_headers).decode(),
            }
        }

    def _read_page(self, link, reply, stream, query):
        found = stream.select(query["next_by_subj"], query["seq"])
        if stream is self.history and self.replica_lag_ns:
            found = [stored for stored in found if stored.time_ns < self.loop.time_ns() - self.replica_lag_ns]
        page = []
        for stored in found[: query["batch"]]:
            added = (
                f"Nats-Stream: {stream.name}\r\nNats-Subject: {stored.message.subject}\r\n"
                f"Nats-Sequence: {stored.seq}\r\nNats-Time-Stamp: {format_time(stored.time_ns)}\r\n\r\n"
            )
            headers = (stored.message.raw_headers or b"NATS/1.0\r\n\r\n")[:-2] + added.encode()
            page.append(Message(reply, "", stored.message.data, headers))
        end = f"204 EOB\r\nNats-Num-Pending: {len(found) - len(page)}" if page else "404 Message Not Found"
        link.answer(reply, *page, Message(reply, "", b"", f"NATS/1.0 {end}\r\n\r\n".encode()))
