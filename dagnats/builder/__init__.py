"""Workflows written in Python."""

from dagnats.builder.options import Batch, Debounce, RateLimit, Retry
from dagnats.builder.references import Step
from dagnats.builder.workflow import Workflow

__all__ = ["Batch", "Debounce", "RateLimit", "Retry", "Step", "Workflow"]
