"""The process in which `dagnats dev` loads the user's file."""

import asyncio
import contextlib
import importlib.util
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from dagnats.builder.base import BaseWorkflow
from dagnats.cli.output import say
from dagnats.client import Client
from dagnats.errors import DagNatsError, InvalidInput
from dagnats.runtime.shutdown import stop_when_orphaned
from dagnats.worker import Worker


def main(file: Path) -> None:
    stop_when_orphaned(os.getppid())
    values = {id(value): value for value in vars(_import(file)).values()}.values()
    # By type alone: a proxy may raise when it is asked for its class.
    workers = [value for value in values if issubclass(type(value), Worker)]
    if len(workers) > 1:
        raise InvalidInput(f"{file.name} has {len(workers)} workers, but `dagnats dev` runs one")
    files = sorted(file.parent.glob("workflows/[!.]*"))
    asyncio.run(
        _register(
            [value for value in values if issubclass(type(value), BaseWorkflow)]
            + [path for path in files if path.suffix in (".json", ".yaml", ".yml")]
        )
    )
    if not workers:
        raise InvalidInput(f"{file.name} has no Worker at its top level, so no task will run")
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)-7s %(message)s", datefmt="%H:%M:%S"
    )
    workers[0].run()


def _import(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(file.stem, file)
    if spec is None or spec.loader is None:
        raise InvalidInput(f"{file.name} is not a .py file")
    sys.path.insert(0, str(file.parent))
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(spec.name, module)
    spec.loader.exec_module(module)
    return module


async def _register(definitions: Sequence[BaseWorkflow | Path]) -> None:
    async with Client() as client:
        for definition in definitions:
            try:
                source = definition if isinstance(definition, Path) else definition.definition()
                say(f"Registered {await client.register(source)}")
            except InvalidInput as error:
                say(f"error: {definition.name}: {error}", err=True)


if __name__ == "__main__":
    try:
        with contextlib.suppress(KeyboardInterrupt):
            main(Path(sys.argv[1]))
    except DagNatsError as error:
        say(f"error: {error}", err=True)
        sys.exit(1)
