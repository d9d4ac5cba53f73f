"""The worker bridge: workers in any language take and resolve tasks over HTTP."""

from dagnats.server.bridge.workers.routes import routes

__all__ = ["routes"]
