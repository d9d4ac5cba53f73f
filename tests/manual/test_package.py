import re
import tarfile
import tomllib
import zipfile

from hatchling import build

from tests.manual.pages import ROOT


def test_a_wheel_built_from_the_sdist_has_the_whole_package_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    name = build.build_sdist(str(tmp_path))
    with tarfile.open(tmp_path / name) as sdist:
        sdist.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        sdist.extractall(tmp_path)
    source = tmp_path / name.removesuffix(".tar.gz")
    assert [path.name for path in source.rglob("[._]*") if path.is_dir()] == []

    monkeypatch.chdir(source)
    with zipfile.ZipFile(tmp_path / build.build_wheel(str(tmp_path))) as wheel:
        names = set(wheel.namelist())
    packaged = {name for name in names if ".dist-info/" not in name}
    files = (path for path in (ROOT / "dagnats").rglob("*") if path.is_file() and path.suffix != ".pyc")
    assert packaged == {str(path.relative_to(ROOT)) for path in files}
    assert {"dagnats/py.typed", "dagnats/server/bridge/console/index.html"} <= packaged
    assert f"{source.name}.dist-info/licenses/LICENSE" in names


def test_the_map_of_the_code_is_the_import_contract():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    contract, *_ = settings["tool"]["importlinter"]["contracts"]
    code_map = (ROOT / "docs/architecture.md").read_text().partition("## Map of the code")[2]
    rows = [re.findall(r"\w+", row) for row in re.findall(r"^\| \d \| (`[^|]+)\|", code_map, re.MULTILINE)]
    assert [["__main__"], *rows] == [layer.split(" : ") for layer in contract["layers"]]
