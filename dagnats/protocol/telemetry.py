"""The records on the TELEMETRY stream, in the forms that Go workers also write."""

from typing import Any, Final

import msgspec
from msgspec import Struct

SPANS: Final = "telemetry.spans"
METRICS: Final = "telemetry.metrics"
LOGS: Final = "telemetry.logs"

SERVICE: Final = "dagnats"
STATUS_ERROR: Final = "STATUS_CODE_ERROR"
SEVERITIES: Final = {"DEBUG": 5, "INFO": 9, "WARN": 13, "ERROR": 17, "FATAL": 21}  # with OTLP's numbers


class Attribute(Struct, gc=False):
    key: str
    value: dict[str, Any] = {}  # by its type, such as `stringValue`


class SpanStatus(Struct, omit_defaults=True, gc=False):
    code: str | int = 0
    message: str = ""


class Span(Struct, omit_defaults=True, rename="camel", gc=False):
    """An OTLP span as protobuf JSON: ids in base64, and times as text."""

    trace_id: bytes
    span_id: bytes
    parent_span_id: bytes = b""
    name: str = ""
    kind: str | int = 0
    start_time_unix_nano: str = "0"
    end_time_unix_nano: str = "0"
    attributes: list[Attribute] = []
    status: SpanStatus | None = None


class LogRecord(Struct, omit_defaults=True, rename="camel", gc=False):
    timestamp: str
    severity: str
    body: str
    service_name: str
    attributes: dict[str, Any] = {}
    trace_id: str = ""  # in hex
    span_id: str = ""


class LabelValue(Struct, rename="pascal", gc=False):
    type: str
    value: Any


class Label(Struct, rename="pascal", gc=False):
    key: str
    value: LabelValue


class DataPoint(Struct, omit_defaults=True, rename="pascal", gc=False):
    """It has a `value`, or else the fields of a histogram."""

    attributes: list[Label] | None
    start_time: str
    time: str
    value: float | None = None
    count: int | None = None
    sum: float | None = None
    bounds: list[float] | None = None
    bucket_counts: list[int] | None = None


class MetricData(Struct, omit_defaults=True, rename="pascal", gc=False):
    data_points: list[DataPoint]
    temporality: str = ""  # a gauge has none
    is_monotonic: bool = False


class Metric(Struct, omit_defaults=True, rename="camel", gc=False):
    name: str
    service_name: str
    timestamp: str
    data: MetricData
    description: str = ""
    unit: str = ""


SPAN: Final = msgspec.json.Decoder(Span)
LOG_RECORD: Final = msgspec.json.Decoder(LogRecord)
METRIC: Final = msgspec.json.Decoder(Metric)
