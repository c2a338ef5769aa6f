import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[2] / "fem" / "examples"


@pytest.fixture(scope="session")
def rigged():
    """Problems that misbehave on request."""
    return Path(__file__).with_name("rigged.py")


@pytest.fixture(scope="session")
def launch():
    """Run Python with these arguments in new processes, under mpiexec for more than one rank."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")

    def run(ranks, *arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        with subprocess.Popen(
            [mpiexec, "-n", str(ranks), *command] if ranks > 1 else command,
            env=os.environ | {name: str(value) for name, value in variables.items()},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                out, err = process.communicate(timeout=240)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGTERM)
                pytest.fail("the run hangs")
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    return run


@pytest.fixture(scope="session")
def solve_system():
    """Solve a ParametricSystem by its definition, with SciPy."""

    def weights(coefficients, y):
        return coefficients(y) if callable(coefficients) else coefficients @ np.append(1, y)

    def solve(system, y):
        pairs = zip(weights(system.coefficients, y), system.operators, strict=True)
        matrix, load = sum(weight * operator for weight, operator in pairs), system.rhs
        if system.rhs_coefficients is not None:
            load = weights(system.rhs_coefficients, y) @ np.asarray(load)
        field = spsolve(matrix.tocsc(), np.ravel(load))
        return field if system.offset is None else field + system.offset

    return solve
