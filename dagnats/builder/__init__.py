"""Workflows written in Python."""

from dagnats.builder.workflow import Workflow

__all__ = ["Workflow"]
