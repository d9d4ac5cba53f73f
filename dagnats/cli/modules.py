"""Importing a user's module."""

import contextlib
import importlib
import sys
from pathlib import Path
from types import ModuleType

from dagnats.errors import InvalidDefinition, InvalidInput


def import_users_module(name: str) -> ModuleType:
    """`name` is the path of a .py file, or a module that can be imported from the working folder."""
    folder = Path.cwd()
    if name.endswith(".py"):
        folder, name = Path(name).absolute().parent, Path(name).stem
    if not name or name.startswith("."):
        raise InvalidInput(f"{name!r} cannot be the name of a module")
    sys.path.insert(0, str(folder))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # a fault in the user's own code, which its traceback helps to find
        raise InvalidInput(f"there is no module {name} in {folder} or on Python's path") from None


def definitions_in(path: str) -> list[object]:
    """Of the module's workflows and workflow functions, and those of its workers. All are checked."""
    from dagnats.builder.base import BaseWorkflow
    from dagnats.worker import Worker

    if not Path(path).is_file():
        raise InvalidInput(f"there is no file {path}")
    with contextlib.redirect_stdout(sys.stderr):  # what it prints must not get into --json
        module = import_users_module(path)
    if not Path(path).samefile(getattr(module, "__file__", None) or "."):
        raise InvalidInput(f"{path} is hidden by Python's own module {module.__name__}: rename it")
    found: dict[str, BaseWorkflow] = {}
    for value in vars(module).values():
        # By its type alone: a proxy, such as Flask's `request`, raises when it is asked for its class.
        for each in value._registrations.workflows.values() if issubclass(type(value), Worker) else [value]:
            if issubclass(type(each), BaseWorkflow) and found.setdefault(each.name, each) is not each:
                raise InvalidInput(f"{path} has two workflows called {each.name}")
    if not found:
        raise InvalidInput(f"{path} has no Workflow and no workflow function at its top level")
    documents: list[object] = []
    for name, workflow in found.items():
        try:
            documents.append(workflow.definition())
        except InvalidDefinition as error:
            raise InvalidDefinition([f"{name}: {fault}" for fault in error.faults]) from None
    return documents
