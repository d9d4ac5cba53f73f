"""`dagnats worker`: runs a user's Worker in one process, or keeps several running."""

import asyncio
import contextlib
import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

import click

from dagnats.cli.modules import import_users_module
from dagnats.cli.text import printable
from dagnats.errors import DagNatsError, InvalidInput
from dagnats.jetstream.options import NatsOptions
from dagnats.protocol.sizes import parse_size
from dagnats.runtime.shutdown import exit_within, stop_when_orphaned
from dagnats.store.store import Store
from dagnats.worker import Worker, memory

log = logging.getLogger("dagnats.worker")

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_RESTART_SECONDS = 1.0
_EXIT_SECONDS_MIN = 1.0
_TICK_SECONDS = 0.2


@click.command()
@click.argument("target", metavar="MODULE:NAME")
@click.option("--processes", type=click.IntRange(1, 1024), default=1, help="How many copies to run.")
@click.option(
    "--max-memory",
    metavar="SIZE",
    type=parse_size,
    help="Replace a process that grows past this, such as 1GiB.",
)
@click.option("--nats-url", metavar="URL", help="For a Worker that names no server. [env: DAGNATS_NATS_URL]")
@click.option("--check", is_flag=True, help="Only replay the open runs of its workflow functions.")
def worker(target: str, processes: int, max_memory: int | None, nats_url: str | None, check: bool) -> None:
    """Run the Worker called NAME in MODULE until SIGTERM or Ctrl-C.

    MODULE is a module that can be imported from this folder, or the path of a .py file.
    NAME defaults to `worker`.

    With --check it runs no step and changes nothing. It lists the runs that this code does not fit, and
    exits with 1 if there are any.

    \b
    Examples:
      dagnats worker tasks:worker
      dagnats worker gallery.tasks:worker --processes 4
      dagnats worker app:worker --check
    """
    if nats_url:
        os.environ["DAGNATS_NATS_URL"] = nats_url
    if check:
        sys.exit(asyncio.run(_check(_load(target))))
    elif processes == 1 and not max_memory:
        _run(_load(target))
    else:
        sys.exit(_Pool(target, processes, max_memory or 0).run())


def _run(found: Worker) -> None:
    found.run()
    exit_within(max(found._shutdown_timeout, _EXIT_SECONDS_MIN))


async def _check(found: Worker) -> int:
    """Returns the exit status."""
    from dagnats.worker.functions.check import check_open_runs  # a plain worker does not load the core

    options = found._nats or NatsOptions.from_environment(found._nats_url)
    store = await Store.open(options, "dagnats-check", connect_timeout=0.5)
    checked = unfit = 0
    try:
        for name, code in found._functions.items():
            async for verdict in check_open_runs(store, code):
                checked += 1
                unfit += bool(verdict.problem)
                for kind, text in (("error", verdict.problem), *(("note", each) for each in verdict.notes)):
                    if text:
                        click.echo(printable(f"{kind}: run {verdict.run_id} of {name}: {text}"))
    finally:
        await store.close()
    click.echo(f"Workflow functions: {len(found._functions)}. Open runs: {checked}. Not fitting: {unfit}.")
    return 1 if unfit else 0


def _load(target: str) -> Worker:
    path, _, name = target.partition(":")
    if not path.endswith(".py") and (not path or path.startswith(".")):
        raise InvalidInput(f"{target!r} is not MODULE:NAME, such as tasks:worker")
    module, name = import_users_module(path), name or "worker"
    found = getattr(module, name, None)
    if not isinstance(found, Worker):
        raise InvalidInput(f"the module {module.__name__} has no Worker called {name}")
    _set_up_logging()  # after the import, so that the module's own set-up wins
    return found


def _set_up_logging() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)-7s [%(process)d] %(message)s")


class _Pool:
    """Each process imports the module itself, so that they share no connection or thread of the user's."""

    def __init__(self, target: str, size: int, max_memory: int) -> None:
        self._target, self._size, self._max_memory = target, size, max_memory
        self._context = multiprocessing.get_context("fork")
        # Shared, so that a replacement does not undo the registrations of a later deploy.
        self._registered = self._context.RawValue(ctypes.c_bool)
        self._children: list[BaseProcess] = []
        self._stopping = False

    def run(self) -> int:
        """Returns the exit status."""
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: self._stop())
        # One goes first, so that a module that cannot be loaded is reported once.
        loaded = self._context.Event()
        first = self._start(loaded.set)
        while not loaded.wait(_TICK_SECONDS):
            if not first.is_alive():
                return 0 if self._stopping else 1
        status = self._keep_running()
        for child in self._children:
            child.join()
        return status

    def _keep_running(self) -> int:
        while not self._stopping:
            while len(self._children) < self._size and not self._stopping:
                self._start(lambda: None)
            wait([child.sentinel for child in self._children], _TICK_SECONDS)
            for child in [child for child in self._children if not child.is_alive()]:
                self._children.remove(child)
                if child.exitcode == os.EX_CONFIG:
                    self._stop()
                    return 1
                if not self._stopping:
                    log.warning(
                        "process %s ended with status %s: starting another", child.pid, child.exitcode
                    )
                    time.sleep(_RESTART_SECONDS)
        return 0

    def _start(self, on_loaded: Callable[[], None]) -> BaseProcess:
        child = self._context.Process(
            target=_work, args=(self._target, on_loaded, os.getpid(), self._registered, self._max_memory)
        )
        # Held back until the child is in our list, and has dropped our handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            child.start()
            self._children.append(child)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        return child

    def _stop(self) -> None:
        self._stopping = True
        for child in self._children:
            child.terminate()


def _work(
    target: str, on_loaded: Callable[[], None], parent: int, registered: ctypes.c_bool, max_memory: int
) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    stop_when_orphaned(parent)
    try:
        found = _load(target)
        found._registrations.done = registered
        if max_memory:
            memory.require_room(max_memory)
            found._max_memory = max_memory
        on_loaded()
        try:
            _run(found)
        except Exception:
            if not found._hooks.failed_to_start:
                raise
            log.exception("the lifespan has failed")
            sys.exit(os.EX_CONFIG)
    except DagNatsError as error:
        with contextlib.suppress(OSError):
            click.echo(f"error: {printable(str(error))}", err=True)
        sys.exit(os.EX_CONFIG)
