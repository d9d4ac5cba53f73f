"""Records of the TELEMETRY stream as OTLP requests."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from google.protobuf import json_format
from google.protobuf.message import DecodeError
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import (
    ExportLogsServiceRequest,
    ExportLogsServiceResponse,
)
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceRequest,
    ExportMetricsServiceResponse,
)
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
    ExportTraceServiceResponse,
)
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, InstrumentationScope, KeyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord
from opentelemetry.proto.metrics.v1 import metrics_pb2
from opentelemetry.proto.resource.v1.resource_pb2 import Resource
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from dagnats.jetstream.message import Message
from dagnats.protocol import telemetry, wire
from dagnats.protocol.times import parse_time

SIGNALS = {"traces": "spans", "metrics": "metrics", "logs": "logs"}  # in a URL, and in a subject
_RESPONSES: dict[str, tuple[Any, str]] = {
    "traces": (ExportTraceServiceResponse, "rejected_spans"),
    "metrics": (ExportMetricsServiceResponse, "rejected_data_points"),
    "logs": (ExportLogsServiceResponse, "rejected_log_records"),
}
_SCOPE = InstrumentationScope(name="dagnats")


def request(signal: str, messages: Iterable[Message], resource: dict[str, str]) -> bytes:
    """The body for those of the messages that belong to the signal. Empty if none does."""
    kind = SIGNALS[signal]
    found: defaultdict[str, list[Any]] = defaultdict(list)
    for message in messages:
        if message.subject.split(".")[1] != kind:
            continue
        try:
            service, record = _READERS[kind](message)
        except (KeyError, ValueError, TypeError, RecursionError, json_format.Error):  # anyone may write here
            continue
        found[service].append(record)
    traces, metrics, logs = (
        ExportTraceServiceRequest(),
        ExportMetricsServiceRequest(),
        ExportLogsServiceRequest(),
    )
    for service, records in found.items():
        origin = _resource(service, resource)
        if signal == "traces":
            traces.resource_spans.add(resource=origin).scope_spans.add(scope=_SCOPE, spans=records)
        elif signal == "metrics":
            metrics.resource_metrics.add(resource=origin).scope_metrics.add(scope=_SCOPE, metrics=records)
        else:
            logs.resource_logs.add(resource=origin).scope_logs.add(scope=_SCOPE, log_records=records)
    return traces.SerializeToString() or metrics.SerializeToString() or logs.SerializeToString()


def rejection(signal: str, answer: bytes) -> str:
    """What a partial success says, or nothing."""
    response, field = _RESPONSES[signal]
    try:
        partial = response.FromString(answer).partial_success
    except (DecodeError, ValueError):
        return ""
    rejected, reason = getattr(partial, field), partial.error_message[:500]
    return f"it rejected {rejected} and says {reason!r}" if rejected or reason else ""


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


def _resource(service: str, configured: dict[str, str]) -> Resource:
    """A record that names a service of its own keeps that name."""
    own = {} if service == telemetry.SERVICE else {"service.name": service}
    return Resource(attributes=_attributes(({"service.name": service} | configured | own).items()))


def _attributes(pairs: Iterable[tuple[str, object]]) -> list[KeyValue]:
    return [KeyValue(key=key, value=AnyValue(string_value=str(value))) for key, value in pairs]


_READERS: dict[str, Callable[[Message], tuple[str, object]]] = {
    "spans": _span,
    "metrics": _metric,
    "logs": _log,
}
