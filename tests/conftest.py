import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# The sets of public samples, by their place in the folder that CVXRECOVER_DATA names.
PUBLIC_SETS = (
    "data/checkerboard",
    "data/cylinder_wake",
    "data/elastic_block",
    "data/era5_uk_t2m",
    "data/kuramoto",
    "data/molene_stations",
    "data/navier_stokes",
    "data/piv_jet",
    "data/sea_ice",
    "data/sst_pacific",
    "formats/gmsh",
    "formats/logger",
    "formats/mat",
    "formats/netcdf",
    "formats/solvers",
    "formats/vtk",
    "formats/xdmf",
)


def public_data_problem():
    """Why the public samples cannot be used, or None if all sets are there."""
    folder = os.environ.get("CVXRECOVER_DATA")
    if not folder:
        return "CVXRECOVER_DATA is not set"
    if not Path(folder).is_dir():
        return f"CVXRECOVER_DATA names {folder}, which is not a folder"
    absent = [name for name in PUBLIC_SETS if not any(Path(folder, name).glob("*"))]
    if absent:
        return f"CVXRECOVER_DATA names {folder}, which lacks {', '.join(absent)}"
    return None


def pytest_sessionstart():
    if os.environ.get("CVXRECOVER_REQUIRE_DATA") and (problem := public_data_problem()):
        raise pytest.UsageError(
            f"the public data is required here, but {problem}. "
            "Set CVXRECOVER_DATA to a folder with all the sets listed in tests/conftest.py"
        )


def pytest_runtest_setup(item):
    if item.get_closest_marker("dolfinx") and importlib.util.find_spec("dolfinx") is None:
        if os.environ.get("CVXRECOVER_REQUIRE_DOLFINX"):
            pytest.fail("DOLFINx is required here but is not installed")
        pytest.skip("DOLFINx is not installed")


@pytest.fixture(scope="session")
def shared():
    """The folder of public samples, with `data/` and `formats/` in it."""
    if problem := public_data_problem():
        pytest.skip(f"needs the public data, but {problem}")
    return Path(os.environ["CVXRECOVER_DATA"]).resolve()


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run a `cvxrecover` command in this process."""
    from cvxrecover.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def rod():
    """A heated rod of three materials: a small parametric system, its H¹₀ product and snapshots."""
    from types import SimpleNamespace

    import numpy as np
    from scipy import sparse

    import cvxrecover as cr

    size = 59
    slope = (size + 1) * sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size))
    thirds = np.repeat(np.eye(3), (size + 1) // 3, axis=1)
    operators = [slope.T @ sparse.diags_array(third / (size + 1)) @ slope for third in thirds]
    x = np.arange(1, size + 1) / (size + 1)
    load = (1 + np.sin(7 * x)) / (size + 1)
    system = cr.ParametricSystem(operators, load, np.exp, [[-1.0] * 3, [1.0] * 3])

    def snapshots(count, seed=0):
        weights = np.exp(np.random.default_rng(seed).uniform(-1, 1, (count, 3)))
        matrices = np.tensordot(weights, [operator.toarray() for operator in operators], 1)
        return np.linalg.solve(matrices, load[:, None])[..., 0]

    return SimpleNamespace(system=system, product=sum(operators), snapshots=snapshots, x=x)


@pytest.fixture(scope="session")
def bumps():
    """Snapshots of a bump of random place, width and height, which no small space holds."""
    import numpy as np

    def snapshots(count, seed=0, size=60):
        place, width, height = np.random.default_rng(seed).uniform(size=(3, count, 1))
        x = np.linspace(0, 1, size)
        return (1 + height) * np.exp(-(((x - 0.2 - 0.6 * place) / (0.15 + 0.1 * width)) ** 2))

    return snapshots
