"""The second-order-cone program in CVXPY, for Clarabel, SCS or any other installed cone solver."""

import time
import warnings
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.errors import SolverError
from cvxrecover.solvers.certificate import lower_bound, relative_gap, simplex
from cvxrecover.solvers.constrained.scaling import Scaling
from cvxrecover.solvers.lawson import weighted_fit
from cvxrecover.solvers.step import Step, Task

if TYPE_CHECKING:
    from cvxpy import Problem, Variable

_MOST_ITERATIONS = 2**31 - 1  # the solvers count in 32 bits
_SCS_INTERRUPTED = -5


def cone_solvers() -> list[str]:
    """The installed CVXPY solvers that take second-order cones, in lower case."""
    from cvxpy.constraints import SOC
    from cvxpy.reductions.solvers.defines import INSTALLED_CONIC_SOLVERS, SOLVER_MAP_CONIC

    return [
        name.lower()
        for name in INSTALLED_CONIC_SOLVERS
        if SOC in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS
    ]


def error_cones(design: Array, targets: Array, correction: Any, level: Any) -> Any:
    """`|u_j - a_j X| ≤ t` for all j as one constraint, which CVXPY compiles in one go."""
    import cvxpy as cp

    return cp.SOC(level * np.ones(len(design)), targets - design @ correction, axis=1)


def cone_weights(cones: Any) -> Array:
    """The duals of `error_cones` that belong to `t`; equal weights if the solve left none."""
    duals = cones.dual_variables[0].value
    return simplex(np.ones(cones.num_cones()) if duals is None else np.ravel(duals))


def run(
    program: Any, name: str, accuracy: float, iterations: int | None, seconds: float | None
) -> int:
    """Solve a well-scaled CVXPY problem, and return the iterations that it took."""
    return run_scaled(program, name, accuracy, iterations, seconds, known=())[0]


def run_scaled(
    program: "Problem",
    name: str,
    accuracy: float,
    iterations: int | None,
    seconds: float | None,
    known: Sequence["Variable"],
) -> tuple[int, bool]:
    """Solve a CVXPY problem, scaled to the variables `known` if there are any; see `Scaling`.

    An inaccurate or cut-off solution is kept, since the certificate will judge it. Only Clarabel
    and SCS get the scaling, the accuracy and the limits; other solvers run at their defaults.

    Returns:
        The iterations taken, and whether the solver could resolve every bound.
    """
    import cvxpy as cp

    seconds = None if seconds is None else max(seconds, 1e-3)
    iterations = None if iterations is None else min(iterations, _MOST_ITERATIONS)
    options: dict[str, Any] = {}
    if name == "clarabel":
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        options |= {"max_iter": iterations, "time_limit": seconds, "accept_unknown": True}
        options["max_threads"] = 1  # its thread pool is slower than one thread on these programs
    elif name == "scs":
        options = dict.fromkeys(("eps_abs", "eps_rel"), accuracy)
        options |= {"max_iters": iterations, "time_limit_secs": seconds}
    options = {key: value for key, value in options.items() if value is not None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*may be inaccurate")
        try:
            # The three steps of `solve`, which would report Ctrl-C in SCS as a failure.
            data, chain, inverse = program.get_problem_data(name.upper(), solver_opts=options)
            scaling = None
            if known and name in ("clarabel", "scs"):
                scaling = Scaling.of(data, name, known)
                data = scaling.applied(data)
            result = chain.solve_via_data(program, data, name == "scs", solver_opts=options)
            if name == "scs" and result["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt
            if scaling is not None:
                result = _unscaled(result, name, scaling)
            program.unpack_results(result, chain, inverse)
        except cp.SolverError as error:
            raise SolverError(f"{name} failed: {error}") from error
    if any(v.value is None or not np.isfinite(v.value).all() for v in program.variables()):
        limited = program.status in cp.settings.INACCURATE and (iterations or seconds)
        mend = "; that is a guess if it was cut short, so raise max_iter or time_limit"
        raise SolverError(f"{name} failed with status {program.status!r}{mend if limited else ''}")
    return int(program.solver_stats.num_iters or 1), scaling is None or scaling.resolved


def _unscaled(result: Any, name: str, scaling: Scaling) -> Any:
    """What CVXPY reads of a solver's own kind of result, for the program before its scaling."""
    if name == "scs":
        info = result["info"] | {"pobj": scaling.cost * result["info"]["pobj"]}
        return result | {
            "x": scaling.primal(result["x"]),
            "y": scaling.dual(result["y"]),
            "info": info,
        }
    return SimpleNamespace(
        x=scaling.primal(result.x),
        z=scaling.dual(result.z),
        obj_val=scaling.cost * result.obj_val,
        status=result.status,
        solve_time=result.solve_time,
        iterations=result.iterations,
    )


def cone(task: Task, name: str) -> Iterator[Step]:
    import cvxpy as cp

    design, targets, started = task.design, task.targets, time.perf_counter()
    # The best map stays in the span of the targets, which has at most k - p dimensions.
    _, spread, axes = np.linalg.svd(targets, full_matrices=False)
    axes = axes[spread > 1e-12 * spread[0]]
    variable, level = cp.Variable((design.shape[1], len(axes))), cp.Variable()
    cones = error_cones(design, targets @ axes.T, variable, level)
    program = cp.Problem(cp.Minimize(level), [cones])
    accuracy, left = min(task.tol, 1e-3) / 10, task.iterations
    for _ in range(3 if name in ("clarabel", "scs") else 1):
        seconds = None if task.seconds is None else task.seconds - (time.perf_counter() - started)
        iterations = run(program, name, max(accuracy, 1e-13), left, seconds)
        weights = cone_weights(cones)
        candidates = [variable.value @ axes, weighted_fit(design, targets, weights)]
        uppers = [np.sqrt(squared_rows(targets - design @ X).max()) for X in candidates]
        gap = relative_gap(min(uppers), lower_bound(design, targets, weights))
        yield Step(candidates[int(np.argmin(uppers))], weights, iterations, gap)
        accuracy, left = accuracy / 30, None if left is None else left - iterations
