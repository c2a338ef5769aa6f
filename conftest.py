"""The setting in which the examples in docstrings run."""

import importlib.util
import os

# Set before numpy and MPI load: the test workers share the cores, and MPI stays on this machine.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["UCX_TLS"] = "self,sm"
os.environ["MPLBACKEND"] = "Agg"

import pytest

if importlib.util.find_spec("dolfinx") is None:
    collect_ignore = ["fem/cvxrecover_fem/dolfinx"]


def pytest_ignore_collect(collection_path, config):
    """The tests' own helpers have no examples, and some run only under mpiexec."""
    in_tests = collection_path.is_relative_to(config.rootpath / "tests")
    if (
        in_tests
        and collection_path.suffix == ".py"
        and not collection_path.stem.startswith("test_")
    ):
        return True
    return None


@pytest.fixture(autouse=True)
def _examples(request):
    """They know `np`, `cr` and `cf`, and run in an empty folder."""
    if isinstance(request.node, pytest.DoctestItem):
        import numpy as np

        import cvxrecover as cr
        import cvxrecover_fem as cf

        request.getfixturevalue("doctest_namespace").update(np=np, cr=cr, cf=cf)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
