"""The resource attributes that OpenTelemetry's standard variables give."""

import logging
from collections.abc import Mapping
from urllib.parse import unquote

log = logging.getLogger(__name__)


def from_environment(environment: Mapping[str, str]) -> dict[str, str]:
    attributes = {}
    try:
        for pair in filter(str.strip, environment.get("OTEL_RESOURCE_ATTRIBUTES", "").split(",")):
            key, equals, value = (_decode(part) for part in pair.partition("="))
            if not (key and equals):
                raise ValueError(pair)
            attributes[key] = value
    except ValueError:  # the specification discards the whole value
        log.warning("OTEL_RESOURCE_ATTRIBUTES is ignored: write it as key=value,..., in UTF-8")
        attributes = {}
    if name := environment.get("OTEL_SERVICE_NAME"):
        if name.isprintable():
            attributes["service.name"] = name
        else:
            log.warning("OTEL_SERVICE_NAME is ignored: it is not printable UTF-8")
    return attributes


def _decode(text: str) -> str:
    return unquote(text.strip().encode(), errors="strict")
