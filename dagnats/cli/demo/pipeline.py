"""The demo's workflow: which modules does Python's standard library import most?"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from dagnats.builder import Retry, Workflow
from dagnats.jetstream.options import NatsOptions
from dagnats.worker import TaskContext, Worker

MAX_FILES = 10_000
_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", ".venv"}
_IMPORT = re.compile(rb"^\s*(?:import (\w+)[\w., ]*\r?$|from (\w+)[\w.]* import )", re.MULTILINE)


@dataclass
class Source:
    lines: int
    imports: list[str]


@dataclass
class Entry:
    output: Source | None = None  # None for a file that could not be read


@dataclass
class Report:
    files: int
    lines: int
    most_imported: list[tuple[str, int]]


def find_files(folder: str) -> list[str]:
    paths = (path for path in Path(folder).rglob("*.py") if path.is_file() and _is_utf8(path))
    return sorted(str(path) for path in paths if _LEFT_OUT.isdisjoint(path.relative_to(folder).parts))


def _is_utf8(path: Path) -> bool:
    """Any other name has no JSON form."""
    return not re.search("[\ud800-\udfff]", str(path))


def read_file(path: str) -> Source:
    text = Path(path).read_bytes()
    return Source(len(text.splitlines()), sorted({(a or b).decode() for a, b in _IMPORT.findall(text)}))


def summarize(entries: list[Entry], ctx: TaskContext) -> Report:
    if ctx.attempt == 1:
        raise ConnectionError("a failure on purpose, to show a retry")
    sources = [entry.output for entry in entries if entry.output]
    imports = Counter(name for source in sources for name in source.imports)
    return Report(len(sources), sum(source.lines for source in sources), imports.most_common(5))


def make_worker(nats: NatsOptions) -> Worker:
    worker = Worker(nats=nats, shutdown_timeout=1)
    for handler in (find_files, read_file, summarize):
        worker.task(handler)
    return worker


flow = Workflow("count-imports")
files = flow.step(find_files)
sources = flow.map(read_file, over=files, max_items=MAX_FILES, errors="collect")
flow.step(summarize, after=[sources], retries=Retry(2, delay="500ms"))
