"""Workflows written in Python."""

from dagnats.builder.options import RateLimit, Retry
from dagnats.builder.references import Step
from dagnats.builder.workflow import Workflow

__all__ = ["RateLimit", "Retry", "Step", "Workflow"]
