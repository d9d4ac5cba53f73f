"""`python -m bench.peers`: interleaved rounds of DagNats and its peers."""

import itertools
import json
import subprocess
import sys
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import click
import msgspec

from bench import machine
from bench.lab import ROOT
from bench.peers import chart, tables
from bench.peers.results import UNITS, Results
from bench.peers.sample import Sample
from bench.peers.systems import DEFAULT_PEERS, MODES, OUR_FUNCTIONS, OURS, SYSTEMS, WORKLOADS
from bench.peers.trial import Trial
from bench.report import number

_IN_NAMESPACE = ("unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")
_RESTATE_PACKAGE = ROOT / ".peers/node_modules/@restatedev/restate-server/package.json"


@click.command(context_settings={"show_default": True, "max_content_width": 110})
@click.argument("names", nargs=-1, metavar="[SYSTEM]...", type=click.Choice(list(SYSTEMS)))
@click.option("--workload", "-w", "workloads", multiple=True, type=click.Choice(WORKLOADS), default=WORKLOADS)
@click.option("--fsync", "modes", multiple=True, type=click.Choice(MODES), default=MODES)
@click.option("--rounds", type=click.IntRange(1), default=3)
@click.option("--seconds", type=click.FloatRange(0, min_open=True), default=5.0, help="Of chains in a round.")
@click.option("--quick", is_flag=True, help="One round at toy size.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="bench-results")
@click.option(
    "--update", is_flag=True, help="Keep the results in --out that this run does not measure again."
)
def main(
    names: tuple[str, ...],
    workloads: tuple[str, ...],
    modes: tuple[str, ...],
    rounds: int,
    seconds: float,
    quick: bool,
    out: Path,
    update: bool,
) -> None:
    """Measure the named systems, and write peers.json, peers.md and peers.svg. It needs root.

    The systems are dagnats, dagnats-run, restate-call, restate-run, temporal, dbos and celery, which are the
    default, and dbos-queue.
    """
    systems = list(dict.fromkeys(names or (OURS, OUR_FUNCTIONS, *DEFAULT_PEERS)))
    if quick:
        rounds, seconds = 1, 0.3
    results = Results(machine.describe(), _versions(systems), quick)
    _require_namespaces()
    if update:
        _keep_others(results, out / "peers.json", set(itertools.product(systems, modes, workloads)))
    _write(results, out)
    print(machine.summary(), flush=True)
    # The map goes first, so that it does not meet what the chains have left behind.
    together = (("map", "chains"), ("latency",), ("apart",), ("real",))
    groups = [[name for name in group if name in workloads] for group in together]
    for turn, mode, group in itertools.product(range(rounds), modes, filter(None, groups)):
        for system in reversed(systems) if turn % 2 else systems:
            if SYSTEMS[system].takes(group[0]):
                _run(Trial(system, mode, group, seconds, quick), f"round {turn + 1}", results)
                _write(results, out)
    print(f"\n{tables.markdown(results)}\nWritten to {out}")
    sys.exit(bool(results.failures))


def _run(trial: Trial, label: str, results: Results) -> None:
    command = [*_IN_NAMESPACE, sys.executable, "-m", "bench.peers.trial", msgspec.json.encode(trial).decode()]
    began, label = time.monotonic(), f"{label}, {trial.mode}, {trial.system}"
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        try:
            output = process.communicate()[0]
        except KeyboardInterrupt:
            process.wait()  # it got the signal too, and is ending its servers
            raise
    if process.returncode:
        results.failures.append(f"{label}, {' and '.join(trial.workloads)}")
        print(f"{label}: FAILED", flush=True)
        return
    samples = msgspec.json.decode(output.splitlines()[-1], type=list[Sample])
    results.samples += samples
    figures = ", ".join(f"{number(each.value)} {UNITS[each.workload]}" for each in samples)
    print(f"{label}: {figures} (took {time.monotonic() - began:.0f} s)", flush=True)


def _versions(systems: list[str]) -> dict[str, str]:
    try:
        found = {package: version(package) for name in systems for package in SYSTEMS[name].packages}
        if "restate-sdk" in found:
            found["restate-server"] = json.loads(_RESTATE_PACKAGE.read_text())["version"]
    except (PackageNotFoundError, FileNotFoundError):
        raise click.ClickException("the peers are not installed here: use `make bench-peers`") from None
    return found


def _require_namespaces() -> None:
    try:
        refusal = subprocess.run([*_IN_NAMESPACE, "true"], capture_output=True, text=True).stderr.strip()
    except FileNotFoundError:
        refusal = "unshare is not installed"
    if refusal:
        raise click.ClickException(f"cannot make a network namespace, which needs Linux and root: {refusal}")


def _keep_others(results: Results, file: Path, measured: set[tuple[str, str, str]]) -> None:
    try:
        earlier = msgspec.json.decode(file.read_bytes(), type=Results)
    except (OSError, msgspec.DecodeError) as error:
        raise click.ClickException(f"cannot update {file}: {error}") from None
    if earlier.quick != results.quick:
        raise click.ClickException(f"cannot update {file}: toy and full sizes do not go together")
    results.versions = earlier.versions | results.versions
    results.samples += [s for s in earlier.samples if (s.system, s.mode, s.workload) not in measured]


def _write(results: Results, out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        (out / "peers.json").write_bytes(msgspec.json.format(msgspec.json.encode(results)) + b"\n")
        (out / "peers.md").write_text(tables.markdown(results), encoding="utf-8")
        (out / "peers.svg").write_text(chart.svg(results), encoding="utf-8")
    except OSError as error:
        raise click.ClickException(f"cannot write to {out}: {error.strerror}") from None


if __name__ == "__main__":
    main(prog_name="python -m bench.peers")
