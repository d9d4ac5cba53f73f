import importlib
import re
from contextlib import closing

import pytest

from tests.manual.pages import PAGES, ROOT, prose
from tests.manual.reader import Reader

PUBLIC_MODULES = ["dagnats", "dagnats.client", "dagnats.testing", "dagnats.dispatch", "dagnats.channel"]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_a_reader_gets_what_the_page_shows(page, tmp_path):
    with closing(Reader(tmp_path / "project")) as reader:
        reader.follow(ROOT / page)


def links(page):
    """The file and the anchor of each relative link."""
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for target in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", text):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page.resolve(), anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = [
        f"{page.name}: {file.name}#{anchor}"
        for page in PAGES
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken, "\n".join(broken)


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert {page.resolve() for page in others} - {file for file, _ in links(readme)} == set()


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_the_index_has_exactly_the_public_names(module):
    section = prose(ROOT / "docs/python-api.md").split(f"\n## {module}\n")[1].split("\n## ")[0]
    first_cells_and_text = re.sub(r"^\|(.*?)\|.*", r"\1", section, flags=re.MULTILINE)
    listed = set(re.findall(r"`(\w+)`", first_cells_and_text))
    assert listed == set(importlib.import_module(module).__all__)
