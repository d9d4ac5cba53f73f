"""Records of the TELEMETRY stream as OTLP requests."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from google.protobuf import json_format
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, InstrumentationScope, KeyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord
from opentelemetry.proto.metrics.v1 import metrics_pb2
from opentelemetry.proto.resource.v1.resource_pb2 import Resource
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from dagnats.protocol import telemetry, wire
from dagnats.protocol.times import parse_time
from dagnats.store.message import Message

_SCOPE = InstrumentationScope(name="dagnats")


def requests(messages: Iterable[Message]) -> Iterator[tuple[str, bytes]]:
    """For each signal that has records: its name in the URL, and the request's body."""
    found: defaultdict[str, defaultdict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for message in messages:
        kind = message.subject.split(".")[1]
        try:
            service, record = _READERS[kind](message)
        except (KeyError, ValueError, TypeError, RecursionError, json_format.Error):  # anyone may write here
            continue
        found[kind][service].append(record)
    if "spans" in found:
        traces = ExportTraceServiceRequest()
        for service, records in found["spans"].items():
            traces.resource_spans.add(resource=_resource(service)).scope_spans.add(
                scope=_SCOPE, spans=records
            )
        yield "traces", traces.SerializeToString()
    if "metrics" in found:
        metrics = ExportMetricsServiceRequest()
        for service, records in found["metrics"].items():
            resource = metrics.resource_metrics.add(resource=_resource(service))
            resource.scope_metrics.add(scope=_SCOPE, metrics=records)
        yield "metrics", metrics.SerializeToString()
    if "logs" in found:
        logs = ExportLogsServiceRequest()
        for service, records in found["logs"].items():
            logs.resource_logs.add(resource=_resource(service)).scope_logs.add(
                scope=_SCOPE, log_records=records
            )
        yield "logs", logs.SerializeToString()


def _span(message: Message) -> tuple[str, Span]:
    span = json_format.Parse(message.data, Span(), ignore_unknown_fields=True)
    _require_lengths(span.trace_id, span.span_id)
    tokens = message.subject.split(".")
    return tokens[2] if len(tokens) > 2 else telemetry.SERVICE, span


def _log(message: Message) -> tuple[str, LogRecord]:
    record = wire.decode(telemetry.LOG_RECORD, message.data)
    converted = LogRecord(
        time_unix_nano=parse_time(record.timestamp),
        severity_text=record.severity,
        severity_number=telemetry.SEVERITIES.get(record.severity.upper(), 0),  # type: ignore[arg-type]
        body=AnyValue(string_value=record.body),
        attributes=_attributes(record.attributes.items()),
    )
    if record.trace_id and record.span_id:
        converted.trace_id, converted.span_id = bytes.fromhex(record.trace_id), bytes.fromhex(record.span_id)
        _require_lengths(converted.trace_id, converted.span_id)
    return record.service_name, converted


def _require_lengths(trace_id: bytes, span_id: bytes) -> None:
    """A collector would refuse the whole request."""
    if (len(trace_id), len(span_id)) != (16, 8):
        raise ValueError("malformed ids")


def _metric(message: Message) -> tuple[str, metrics_pb2.Metric]:
    record = wire.decode(telemetry.METRIC, message.data)
    metric = metrics_pb2.Metric(name=record.name, description=record.description, unit=record.unit)
    cumulative = metrics_pb2.AGGREGATION_TEMPORALITY_CUMULATIVE
    for point in record.data.data_points:
        common: dict[str, Any] = {
            "attributes": _attributes((label.key, label.value.value) for label in point.attributes or ()),
            "start_time_unix_nano": max(parse_time(point.start_time), 0),
            "time_unix_nano": parse_time(point.time),
        }
        if point.bucket_counts is not None:
            metric.histogram.aggregation_temporality = cumulative
            metric.histogram.data_points.add(
                count=point.count or 0,
                sum=point.sum,
                bucket_counts=point.bucket_counts,
                explicit_bounds=point.bounds,
                **common,
            )
        elif record.data.temporality:
            metric.sum.aggregation_temporality, metric.sum.is_monotonic = cumulative, record.data.is_monotonic
            metric.sum.data_points.add(as_double=point.value or 0, **common)
        else:
            metric.gauge.data_points.add(as_double=point.value or 0, **common)
    return record.service_name, metric


def _resource(service: str) -> Resource:
    return Resource(attributes=_attributes([("service.name", service)]))


def _attributes(pairs: Iterable[tuple[str, object]]) -> list[KeyValue]:
    return [KeyValue(key=key, value=AnyValue(string_value=str(value))) for key, value in pairs]


_READERS: dict[str, Callable[[Message], tuple[str, object]]] = {
    "spans": _span,
    "metrics": _metric,
    "logs": _log,
}
