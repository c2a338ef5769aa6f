import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path

# Set before numpy and MPI load: the test workers share the cores, and MPI stays on this machine.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["UCX_TLS"] = "self,sm"
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("dolfinx") and importlib.util.find_spec("dolfinx") is None:
        if os.environ.get("CVXRECOVER_REQUIRE_DOLFINX"):
            pytest.fail("DOLFINx is required here but is not installed")
        pytest.skip("DOLFINx is not installed")


@pytest.fixture(scope="session")
def shared():
    """The folder of public samples, with `data/` and `formats/` in it."""
    folder = os.environ.get("CVXRECOVER_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CVXRECOVER_DATA does not name the folder of public samples")
    return Path(folder).resolve()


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
