"""`python -m bench`: runs scenarios and prints their figures."""

import asyncio
import contextlib
import dataclasses
import json
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

import click
import uvloop

from bench import machine
from bench.lab import BenchError
from bench.options import Options
from bench.report import Report
from bench.scenarios import AGAINST_A_COMMIT, DEFAULT, SCENARIOS, Scenario
from dagnats.errors import DagNatsError

_OPEN_FILES = 10_000
_POSITIVE = click.FloatRange(0, min_open=True)
_ALL = SCENARIOS | {name: run for name, run in AGAINST_A_COMMIT.items() if name not in SCENARIOS}
_LISTING = "\b\nScenarios:\n" + "\n".join(f"  {name:<11} {run.__doc__}" for name, run in _ALL.items())


@click.command(epilog=_LISTING, context_settings={"max_content_width": 110})
@click.argument("names", nargs=-1, metavar="[NAME]...", type=click.Choice([*_ALL, "all"]))
@click.option(
    "--quick", is_flag=True, help="Toy sizes: shows that a scenario works, but gives no real figure."
)
@click.option("--fsync", default=Options.fsync, show_default=True, help="As for `dagnats serve`.")
@click.option("--rounds", type=click.IntRange(1), help=f"Turns for each side.  [default: {Options.rounds}]")
@click.option("--seconds", type=_POSITIVE, help=f"Load in each turn.  [default: {Options.seconds:g}]")
@click.option("--minutes", type=_POSITIVE, help=f"Length of the soak.  [default: {Options.minutes:g}]")
@click.option("--runs", type=click.IntRange(1000), help="Finished runs in history.  [default: 300000]")
@click.option(
    "--few-runs", type=click.IntRange(100), help="Those to compare with.  [default: a tenth, to 30000]"
)
@click.option("--against", metavar="COMMIT", default="", help="Compare chains with those of this commit.")
@click.option("--json", "json_file", type=click.Path(dir_okay=False, path_type=Path), help="Write all here.")
def main(
    names: tuple[str, ...],
    quick: bool,
    fsync: str,
    rounds: int | None,
    seconds: float | None,
    minutes: float | None,
    runs: int | None,
    few_runs: int | None,
    against: str,
    json_file: Path | None,
) -> None:
    """Run the named scenarios, or `all`, or else chains and latency.

    The exit status is 1 if a scenario failed or got a wrong result. A missed target does not change it.
    """
    usual = Options(rounds=1, seconds=0.3, minutes=0.05) if quick else Options()
    options = Options(
        quick, fsync, rounds or usual.rounds, seconds or usual.seconds, minutes or usual.minutes, against
    )
    options = dataclasses.replace(options, runs=runs or 0, few_runs=few_runs or 0)
    scenarios, default = (AGAINST_A_COMMIT, tuple(AGAINST_A_COMMIT)) if against else (SCENARIOS, DEFAULT)
    if unfit := set(names) - {*scenarios, "all"}:
        if not against:
            raise click.UsageError(f"{', '.join(sorted(unfit))} needs --against")
        raise click.UsageError(f"--against goes with {', '.join(scenarios)}, not {', '.join(sorted(unfit))}")
    _allow_open_files()
    print(f"{machine.summary()}, fsync {fsync}" + ("; TOY SIZES" if quick else ""))
    reports: list[Report] = []
    _save(json_file, options, reports)  # a bad path shows now, not after the run
    for name in scenarios if "all" in names else names or default:
        print(f"\n{name}: {scenarios[name].__doc__}", flush=True)
        try:
            reports.append(uvloop.run(_run(name, scenarios[name], options)))
        except asyncio.CancelledError:
            raise click.Abort from None
        _save(json_file, options, reports)
    met = [target.met for report in reports for target in report.targets]
    failed = [report.scenario for report in reports if report.error]
    print(f"\n{sum(met)} of {len(met)} targets met" + (f"; failed: {', '.join(failed)}" if failed else ""))
    sys.exit(bool(failed))


async def _run(name: str, scenario: Scenario, options: Options) -> Report:
    report, began = Report(name), time.perf_counter()
    job = asyncio.create_task(scenario(options, report))
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, job.cancel)
    try:
        await job
    except Exception as raised:
        error = raised.exceptions[0] if isinstance(raised, ExceptionGroup) else raised
        if not isinstance(error, BenchError | DagNatsError):
            traceback.print_exception(error)
        report.error = str(error) or repr(error)
        print(f"  FAILED: {report.error}")
    report.seconds = time.perf_counter() - began
    print(f"  took {report.seconds:.0f} s", flush=True)
    return report


def _save(file: Path | None, options: Options, reports: list[Report]) -> None:
    if file is None:
        return
    document = {"machine": machine.describe(), "options": options, "scenarios": reports}
    try:
        file.write_text(json.dumps(document, indent=2, default=dataclasses.asdict) + "\n")
    except OSError as error:
        raise click.ClickException(f"cannot write {file}: {error.strerror}") from None


def _allow_open_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, _OPEN_FILES), hard))


if __name__ == "__main__":
    main(prog_name="python -m bench")
