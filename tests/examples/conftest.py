import runpy
from types import SimpleNamespace

import pytest

from tests.manual.pages import ROOT


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AGENT_MODEL", raising=False)
    return lambda example: SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / example)))
