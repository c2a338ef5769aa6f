"""The second-order-cone program in CVXPY, for Clarabel, SCS or any other installed cone solver.

The program is `min t` subject to `|u_j - a_j X| ≤ t` for all j.
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import SolverError
from cvxrecover.solvers.certificate import (
    lower_bound,
    normalised_weights,
    relative_gap,
    uniform_weights,
    upper_bound,
)
from cvxrecover.solvers.cone.scaling import Scaling
from cvxrecover.solvers.lawson import weighted_fit
from cvxrecover.solvers.step import Step, Task

if TYPE_CHECKING:
    import cvxpy

# Only these get our scaling, accuracy and limits. Other solvers run at their defaults.
SUPPORTED_SOLVERS = ("clarabel", "scs")

# If the gap stays open, the solve is repeated with an accuracy that is finer by this factor.
_REFINEMENT = 30
_MOST_SOLVES = 3
_FINEST_ACCURACY = 1e-13
# A direction of the targets is left out below this fraction of their first singular value.
_RANK_TOLERANCE = 1e-12
_MOST_ITERATIONS = 2**31 - 1  # the solvers count in 32 bits
_LEAST_SECONDS = 1e-3  # the time that is left may be negative, but a limit must be positive
_SCS_INTERRUPTED = -5


def installed_cone_solvers() -> list[str]:
    """The installed CVXPY solvers that take second-order cones, in lower case."""
    from cvxpy.constraints import SOC
    from cvxpy.reductions.solvers.defines import INSTALLED_CONIC_SOLVERS, SOLVER_MAP_CONIC

    return [
        name.lower()
        for name in INSTALLED_CONIC_SOLVERS
        if SOC in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS
    ]


def cone(task: Task, name: str) -> Iterator[Step]:
    """Solve with the CVXPY solver `name`, and again more accurately if another step is wanted."""
    import cvxpy as cp

    started = time.perf_counter()
    design = task.design
    targets = task.targets
    # The best map stays in the span of the targets, which has at most k - p dimensions.
    _, singular_values, right_vectors = np.linalg.svd(targets, full_matrices=False)
    span = right_vectors[singular_values > _RANK_TOLERANCE * singular_values[0]]
    variable = cp.Variable((design.shape[1], len(span)))
    level = cp.Variable()
    cones = error_cones(design, targets @ span.T, variable, level)
    program = cp.Problem(cp.Minimize(level), [cones])

    accuracy = min(task.tol, 1e-3) / 10
    iterations_left = task.iterations
    seconds_left = None
    for _ in range(_MOST_SOLVES if name in SUPPORTED_SOLVERS else 1):
        if task.seconds is not None:
            seconds_left = task.seconds - (time.perf_counter() - started)
        accuracy = max(accuracy, _FINEST_ACCURACY)
        iterations = run(program, name, accuracy, iterations_left, seconds_left)

        # The duals give a second map, which can be more accurate than the solver's own.
        weights = cone_weights(cones)
        maps = [variable.value @ span, weighted_fit(design, targets, weights)]
        uppers = [upper_bound(design, targets, correction) for correction in maps]
        gap = relative_gap(min(uppers), lower_bound(design, targets, weights))
        yield Step(maps[int(np.argmin(uppers))], weights, iterations, gap)

        accuracy /= _REFINEMENT
        if iterations_left is not None:
            iterations_left -= iterations


def error_cones(
    design: Array, targets: Array, correction: "cvxpy.Variable", level: "cvxpy.Variable"
) -> "cvxpy.SOC":
    """`|u_j - a_j X| ≤ t` for all j as one constraint, which CVXPY compiles quickly."""
    import cvxpy as cp

    return cp.SOC(level * np.ones(len(design)), targets - design @ correction, axis=1)


def cone_weights(cones: "cvxpy.SOC") -> Array:
    """The duals of `error_cones` that belong to t, or equal weights if the solve left none."""
    duals = cones.dual_variables[0].value
    if duals is None:
        return uniform_weights(cones.num_cones())
    return normalised_weights(np.ravel(duals))


def run(
    program: "cvxpy.Problem",
    name: str,
    accuracy: float,
    iterations: int | None,
    seconds: float | None,
) -> int:
    """`run_scaled` for a problem that is well scaled already. Returns the iterations taken."""
    taken, _ = run_scaled(program, name, accuracy, iterations, seconds, known=())
    return taken


def run_scaled(
    program: "cvxpy.Problem",
    name: str,
    accuracy: float,
    iterations: int | None,
    seconds: float | None,
    known: Sequence["cvxpy.Variable"],
) -> tuple[int, bool]:
    """Solve a CVXPY problem, and leave the solution in its variables.

    An inaccurate or unfinished solution is kept, since the certificate will judge it.

    Args:
        program: The problem.
        name: The solver, in lower case.
        accuracy: The solver's own absolute and relative tolerances.
        iterations: A limit, or None.
        seconds: A limit, or None.
        known: The variables of size 1, to which the rest is scaled; see `Scaling`. If there are
            none, nothing is scaled.

    Returns:
        The iterations taken, and whether the solver could resolve every bound.

    Raises:
        SolverError: If the solver failed, or left no finite values.
    """
    import cvxpy as cp

    options = _solver_options(name, accuracy, iterations, seconds)
    scaling = None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*may be inaccurate")
        try:
            # The three steps of `program.solve`, which would report Ctrl-C in SCS as a failure.
            data, chain, inverse = program.get_problem_data(name.upper(), solver_opts=options)
            if known and name in SUPPORTED_SOLVERS:
                scaling = Scaling.of(data, name, known)
                data = scaling.scaled_data(data)
            warm_start = name == "scs"
            result = chain.solve_via_data(program, data, warm_start, solver_opts=options)
            if name == "scs" and result["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt
            if scaling is not None:
                result = scaling.unscaled_result(result, name)
            program.unpack_results(result, chain, inverse)
        except cp.SolverError as error:
            raise SolverError(f"{name} failed: {error}") from error

    _require_values(program, name, has_limit=iterations is not None or seconds is not None)
    resolved = scaling is None or scaling.resolved
    return int(program.solver_stats.num_iters or 1), resolved


def _solver_options(
    name: str, accuracy: float, iterations: int | None, seconds: float | None
) -> dict[str, float]:
    """The accuracy and the limits under the solver's own names."""
    if iterations is not None:
        iterations = min(iterations, _MOST_ITERATIONS)
    if seconds is not None:
        seconds = max(seconds, _LEAST_SECONDS)
    options: dict[str, float | None] = {}
    if name == "clarabel":
        options = {
            "tol_gap_abs": accuracy,
            "tol_gap_rel": accuracy,
            "tol_feas": accuracy,
            "max_iter": iterations,
            "time_limit": seconds,
            "accept_unknown": True,
            "max_threads": 1,  # its thread pool is slower than one thread on these programs
        }
    elif name == "scs":
        options = {
            "eps_abs": accuracy,
            "eps_rel": accuracy,
            "max_iters": iterations,
            "time_limit_secs": seconds,
        }
    return {key: value for key, value in options.items() if value is not None}


def _require_values(program: "cvxpy.Problem", name: str, has_limit: bool) -> None:
    """Raise a `SolverError` unless the solve left finite values in all variables."""
    import cvxpy as cp

    values = [variable.value for variable in program.variables()]
    if all(value is not None and np.isfinite(value).all() for value in values):
        return
    message = f"{name} failed with status {program.status!r}"
    if has_limit and program.status in cp.settings.INACCURATE:
        message += "; that is a guess if it was cut short, so raise max_iter or time_limit"
    raise SolverError(message)
