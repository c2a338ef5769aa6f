"""The project's files agree with one another, and keep its rules."""

import inspect
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import pytest

import cvxrecover as cr
import cvxrecover_fem as cf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", page.read_text("utf-8")
    ):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    members = [name for name in dir(cr.Recovery) if not name.startswith("_")]
    assert [
        n for n in [*cr.__all__, *cf.__all__, *members] if not re.search(rf"[`.]{n}\b", page)
    ] == []
    assert all(getattr(cr, name) for name in cr.__all__)


def test_the_conda_environment_follows_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["vtk"], *extras["netcdf"], *extras["test"]]
    listed = set(re.findall(r"^  - (.+)", (ROOT / "environment.yml").read_text(), re.M))
    dolfinx = re.search(r"==(\d+\.\d+)", extras["fem"][0])[1]
    conda_only = {"conda-forge", "pip", "mpich", "mpi4py", "petsc4py", f"fenics-dolfinx={dolfinx}"}
    python = "python" + project["requires-python"]
    assert listed == {w.lower() for w in wanted if "cvxrecover" not in w} | conda_only | {python}
    assert f"version: {cr.__version__}\n" in (ROOT / "CITATION.cff").read_text()


SOURCES = [*(ROOT / "cvxrecover").rglob("*.py"), *(ROOT / "fem/cvxrecover_fem").rglob("*.py")]


def test_no_folder_is_a_heap():
    counts = Counter(file.parent for file in SOURCES if not file.name.startswith("__"))
    assert {folder.name: count for folder, count in counts.items() if count > 16} == {}


def test_only_the_estimators_read_a_recoverys_private_parts():
    readers = [
        file for file in SOURCES if re.search(r"(?<!self)\._model\b", file.read_text("utf-8"))
    ]
    assert {file.parent.name for file in readers} == {"estimators"}


def public_functions():
    for package in (cr, cf):
        for name in package.__all__:
            try:
                value = getattr(package, name)
            except ImportError:  # it needs DOLFINx
                continue
            if inspect.isfunction(value):
                yield pytest.param(value, id=name)


@pytest.mark.parametrize("function", list(public_functions()))
def test_a_public_function_is_typed_and_documented(function):
    text = inspect.getdoc(function)
    assert "Args:" in text and ">>>" in text
    arguments = text.partition("Args:")[2]
    for name, parameter in inspect.signature(function).parameters.items():
        assert parameter.annotation not in (inspect.Parameter.empty, Any) or name == "style", name
        # Only matplotlib's own options are passed on unnamed.
        assert parameter.kind is not parameter.VAR_KEYWORD or name == "style"
        assert re.search(rf"^    [*\w, ]*\b{name}\b[\w, ]*:", arguments, re.M), name
