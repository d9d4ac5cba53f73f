"""The process that sends the TELEMETRY stream to an OTLP collector. It exists only with `otlp_endpoint`."""

from dagnats.server.process import Process


async def run(process: Process, endpoint: str, headers: dict[str, str]) -> None:
    from dagnats.server.exporter.forwarding import serve  # which needs the `otlp` extra

    await serve(process, endpoint, headers)
