import json
import subprocess
import sys
from pathlib import Path

import pytest


def test_a_scenario_reports_its_figures_and_target(tmp_path):
    file = tmp_path / "figures.json"
    command = [sys.executable, "-m", "bench", "latency", "--quick", "--json", file]
    done = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

    [report] = json.loads(file.read_text())["scenarios"]
    figures = {figure["name"]: figure["value"] for figure in report["figures"]}
    [target] = report["targets"]
    assert target["value"] == pytest.approx(figures["engine: p50"] / figures["floor: p50"])
    assert target["met"] == (target["value"] <= 2)
    assert f"target at most 2: {'met' if target['met'] else 'MISSED'}" in done.stdout


@pytest.mark.slow
def test_chains_are_compared_with_those_of_another_commit(tmp_path):
    root, file = Path(__file__).parent.parent, tmp_path / "figures.json"
    if not (root / ".git").exists():
        pytest.skip("there is no git history")
    command = [sys.executable, "-m", "bench", "--against", "HEAD", "--quick", "--json", file]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

    reports = json.loads(file.read_text())["scenarios"]
    assert [report["scenario"] for report in reports] == ["chains", "apart"]
    for report in reports:
        figures = {figure["name"]: figure["value"] for figure in report["figures"]}
        [target] = report["targets"]
        assert target["value"] == pytest.approx(figures["this checkout"] / figures["HEAD"])
