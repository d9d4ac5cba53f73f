"""Finds the files in a folder that have the same content: python file_pipeline.py FOLDER"""

import argparse
import asyncio
import hashlib
import sys
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from dagnats import Client, DagNatsError, PermanentError, Retry, Worker, Workflow

worker = Worker()


@dataclass
class Fingerprint:
    path: str
    size: int
    sha256: str


@dataclass
class Entry:
    """What a map that collects errors has for each item: one of the two."""

    output: Fingerprint | None = None
    error: str = ""


@dataclass
class Report:
    duplicates: list[list[str]]
    wasted_bytes: int
    errors: list[str]


@worker.task
def find_candidates(folder: str) -> list[str]:
    """Only files that share their size with another are worth reading."""
    if not Path(folder).is_dir():
        raise PermanentError(f"{folder} is not a folder")
    by_size = defaultdict(list)
    for path in Path(folder).rglob("*"):
        if path.is_file() and not path.is_symlink():
            by_size[path.stat().st_size].append(str(path))
    return sorted(path for size, paths in by_size.items() if size and len(paths) > 1 for path in paths)


@worker.task(concurrency=8)
def fingerprint(path: str) -> Fingerprint:
    with Path(path).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
        return Fingerprint(path, file.tell(), digest)


@worker.task
def group_duplicates(entries: list[Entry]) -> Report:
    by_content = defaultdict(list)
    for found in filter(None, (entry.output for entry in entries)):
        by_content[found.sha256].append(found)
    groups = [group for group in by_content.values() if len(group) > 1]
    return Report(
        duplicates=[[found.path for found in group] for group in groups],
        wasted_bytes=sum(found.size for group in groups for found in group[1:]),
        errors=[entry.error for entry in entries if entry.error],
    )


flow = Workflow("find-duplicates", retries=Retry(2, delay="1s"))
candidates = flow.step(find_candidates)
fingerprints = flow.map(fingerprint, over=candidates, max_items=20_000, errors="collect")
flow.step(group_duplicates, after=[fingerprints])


async def main(folder: Path) -> None:
    async with Client() as client, worker:
        run = await client.start(await client.register(flow), str(folder.resolve()))
        report = await run.result(type=Report)
    for error in report.errors:
        print(f"not read: {error}")
    for paths in report.duplicates:
        print(" = ".join(paths))
    print(f"{report.wasted_bytes:,} bytes are copies")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    try:
        asyncio.run(main(parser.parse_args().folder))
    except DagNatsError as error:
        sys.exit(f"error: {error}")
