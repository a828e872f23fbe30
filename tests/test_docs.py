"""The code of the README, the manual and the docstrings runs."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import pytest

import volpm

ROOT = Path(__file__).resolve().parents[1]
MANUAL = sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("docs/examples/*.md")])
PAGES = [ROOT / "README.md", *MANUAL]
PACKAGE = Path(volpm.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>>" in path.read_text(encoding="utf-8")
)


def blocks(page):
    fence = "{code-cell}" if page in MANUAL else "python"
    return re.findall(rf"^```{fence}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.pages) for page in MANUAL if blocks(page))],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)), encoding="utf-8")
    assert runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted
    assert not failed


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in volpm.__all__ if not getattr(volpm, name).__doc__] == []
    assert [name for name in volpm.__all__ if not re.search(rf"~volpm\.{name}\b", reference)] == []
    modules = {name: getattr(volpm, name) for name in ("convert", "evaluation", "plot")}
    members = [f"{name}.{own}" for name in modules for own in modules[name].__all__]
    assert [name for name in members if name.islower() and name not in reference] == []
