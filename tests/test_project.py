"""The docs run, and the project's files agree with one another."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import cvxrecover as cr
import cvxrecover_fem as cf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    for page in PAGES:
        needs_dolfinx = page.read_text("utf-8").startswith("<!-- needs: dolfinx -->")
        if blocks(page, language):
            yield pytest.param(page, id=page.name, marks=[pytest.mark.dolfinx] * needs_dolfinx)


@pytest.mark.parametrize("page", list(pages_with("python")))
def test_the_python_in_the_docs_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", list(pages_with("bash")))
def test_the_commands_in_the_docs_run(page, tmp_path):
    command = f'cvxrecover() {{ "{sys.executable}" -m cvxrecover "$@"; }}\n'
    script = command + "\n".join(blocks(page, "bash"))
    done = subprocess.run(["bash", "-ec", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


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
