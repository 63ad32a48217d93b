"""Every example in the docstrings and in the manual runs."""

import doctest
import importlib
import re
import shlex
import shutil

import pytest

import jaxsim
from jaxsim.models.queueing.lowerings import feature_table
from tests.laws import CONFIGS, ROOT

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "jaxsim").rglob("*.py"))
    if ">>>" in path.read_text()
]


def blocks(page):
    """The blocks to run. Those fenced as `sh` install things or need a cluster, and are not."""
    return re.findall(r"^```(python|toml|console)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("module", MODULES)
def test_docstring_examples(module):
    assert doctest.testmod(importlib.import_module(module)).failed == 0


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_manual_examples(page, tmp_path, monkeypatch, command):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / "model.toml").write_text(text)
            assert jaxsim.check(jaxsim.load("model.toml")).method
        else:
            for line, shown in re.findall(r"^\$ jaxsim (.*)\n([^$]*)", text, re.M):
                code, printed, error = command(*shlex.split(line, comments=True))
                assert code == 0, error
                assert " ".join(shown.split()) in " ".join(printed.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+\.\w+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jaxsim.__all__ if not re.search(rf"`{name}[`(]", page)] == []


def test_the_table_of_features_is_that_of_the_lowerings():
    """`python -m jaxsim.models.queueing.lowerings` prints it."""
    assert feature_table() in (ROOT / "docs" / "features.md").read_text()
