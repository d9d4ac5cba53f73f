"""Runs users' task handlers."""

from dagnats.worker.context import TaskContext
from dagnats.worker.worker import Worker

__all__ = ["TaskContext", "Worker"]
