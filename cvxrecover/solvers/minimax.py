"""`solve_minimax`: check the input, choose a solver, drive it, and report what was proved."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvxrecover._checks import (
    Array,
    finite_matrix,
    positive_number,
    real_array,
    require_finite,
)
from cvxrecover._mpi import ALONE, Communicator
from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError, warn
from cvxrecover.solvers.baselines import plain_chambolle_pock, subgradient
from cvxrecover.solvers.certificate import lower_bound, simplex
from cvxrecover.solvers.choice import OURS, run_solvers, solver_name
from cvxrecover.solvers.constrained.additions import Additions
from cvxrecover.solvers.constrained.coordinates import open_problem
from cvxrecover.solvers.constrained.program import ConeProgram
from cvxrecover.solvers.constrained.solve import solve_with
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import Progress, SolverState
from cvxrecover.solvers.step import Solver, Task
from cvxrecover.solvers.working_set import first_set

_AS_PRINTED: dict[str, Solver] = {
    "chambolle-pock": plain_chambolle_pock,
    "subgradient": subgradient,
}
_MOST_NEWTON_ROWS = 10_000


def solve_minimax(
    readings: Any,
    targets: Any,
    solver: str = "auto",
    tol: float = 1e-6,
    *,
    max_iter: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    start: Solution | tuple[Any, Any] | None = None,
    constraints: Callable[[Any, Any], Sequence[Any]] | None = None,
    penalty: Callable[[Any, Any], Any] | None = None,
    max_gain: float | None = None,
    working_set: bool = True,
    precondition: bool = True,
) -> Solution:
    """Minimise `max_j |targets[j] - readings[j] @ matrix - offset|`, in the Euclidean norm.

    Args:
        readings: (J, m).
        targets: (J, N).
        solver: "auto", "newton", "chambolle-pock", "subgradient", or an installed CVXPY cone
            solver such as "clarabel" or "scs".
        tol: The gap `1 - lower / upper` at which to stop.
        max_iter, time_limit: Limits, the second in seconds. At one of them the best map so far
            is returned with its true gap, and a warning.
        progress: Called with each entry of the history as it is made.
        start: An earlier `Solution`, or `(matrix, offset)`, to start from. Not used with
            `constraints`, `penalty` or `max_gain`.
        constraints, penalty: Functions of the CVXPY expressions `(matrix, offset)` that return a
            list of convex constraints, and a convex term to add to the largest error. Write
            them in the data's own units. Each constraint is checked on the map returned; if one
            is broken, `converged` is False, and `note` and a warning say which.
        max_gain: A bound on the spectral norm of `matrix`.
        working_set: False gives the solver all J rows at once.
        precondition: False runs "chambolle-pock" or "subgradient" as the paper prints them: on
            all rows as given, from `start` or from zero.
    """
    readings, targets = _checked(readings, targets)
    for name, function in (("constraints", constraints), ("penalty", penalty)):
        if function is not None and not callable(function):
            raise InputError(f"`{name}` must be a function of (matrix, offset)")
    gain = None if max_gain is None else positive_number(max_gain, "max_gain")
    additions = Additions(constraints, penalty, gain)
    state = SolverState(tol, max_iter, time_limit, progress)
    solution = solve(
        readings, targets, solver_name(solver), state, additions, start, working_set, precondition
    )
    if start is not None and additions:
        warn("`start` has no effect with constraints, a penalty or max_gain; leave it out")
    if not solution.converged and additions.custom:
        stop = state.limit_reached() or "the best that it can reach"
        warn(f"{solution.solver} stopped at {stop} and did not converge: {solution.note}")
    elif not solution.converged:
        warn(shortfall(solution.solver, solution.gap, state))
    return solution


def cone_program(readings: Any, targets: Any) -> ConeProgram:
    """The problem of `solve_minimax` on all J cones, as a CVXPY problem to solve or to extend."""
    return ConeProgram(open_problem(Problem.of(*_checked(readings, targets))))


def shortfall(solver: str, gap: float, state: SolverState) -> str:
    return (
        f"{solver} stopped at {state.limit_reached() or 'the best that it can reach'} with a gap "
        f"of {gap:.2g}, above the tolerance of {state.tol:.2g}; this is the best map that it "
        "found, and both bounds hold"
    )


def solve(
    readings: Array,
    targets: Array,
    solver: str,
    state: SolverState,
    additions: Additions | None = None,
    start: Solution | tuple[Any, Any] | None = None,
    working_set: bool = True,
    precondition: bool = True,
    communicator: Communicator = ALONE,
) -> Solution:
    """`solve_minimax` on checked arrays, without the warning on an open gap."""
    if not precondition and (solver not in _AS_PRINTED or additions):
        raise InputError("precondition=False is for 'chambolle-pock' and 'subgradient' alone")
    if additions and solver in OURS:
        raise InputError(f"constraints, penalties and max_gain need a cone solver, not {solver!r}")
    if solver == "newton" and not working_set and len(readings) > _MOST_NEWTON_ROWS:
        raise InputError(f"without a working set, newton takes at most {_MOST_NEWTON_ROWS} rows")
    initial = _starting_map(start, readings.shape[1], targets.shape[1])
    with one_thread():
        problem = Problem.of(readings, targets, communicator)
        state.scale = problem.scale
        if not precondition:
            return _as_printed(problem, solver, initial, state)
        size = _set_size(problem) if working_set else len(problem)
        if additions:
            rows = np.arange(min(size, len(problem)))
            if problem.least_squares_errors.any():  # the screening goes by these errors
                rows = first_set(problem, 40, size, state)[0]
            names = ["clarabel", "scs"] if solver == "auto" else [solver]
            if additions.max_gain is not None and 1 + readings.shape[1] + targets.shape[1] > 60:
                names.reverse()  # Clarabel's cost grows as the sixth power of that matrix cone
            return solve_with(additions, problem, names, rows, state)

        errors = problem.least_squares_errors
        state.offer_map(np.zeros_like(problem.fit), float(np.sqrt(errors.max())))
        every = np.arange(len(problem))
        state.offer_weights(every, simplex(np.ones(len(every))), float(np.sqrt(errors.mean())))
        exact = state.upper <= problem.exact_below
        if start is not None and not exact:
            _warm_start(problem, initial, start, state)
        state.record()
        if exact or state.gap <= state.tol:
            return Solution.of(problem, state, "least squares" if start is None else solver, True)
        used = run_solvers(problem, solver, size, state)
    return Solution.of(problem, state, ", then ".join(used), state.gap <= state.tol)


def _set_size(problem: Problem) -> int:
    """Room for the active snapshots: some three or four for each row of the map."""
    return int(4.5 * len(problem.fit)) + 20


def _warm_start(
    problem: Problem, initial: tuple[Array, Array], start: Any, state: SolverState
) -> None:
    correction = problem.correction(*initial)
    state.offer_map(correction, float(np.sqrt(problem.squared_errors(correction).max())))
    if isinstance(start, Solution) and len(start.weights) <= len(problem):
        rows = np.flatnonzero(start.weights)
        weights = start.weights[rows]
        state.offer_weights(rows, weights, lower_bound(*problem.rows(rows), weights))


def _as_printed(
    problem: Problem, name: str, initial: tuple[Array, Array], state: SolverState
) -> Solution:
    design = np.column_stack([np.ones(len(problem)), problem.readings])
    every, uniform = np.arange(len(problem)), simplex(np.ones(len(problem)))
    first = np.vstack([initial[1], initial[0]])
    task = Task(design, problem.targets, first, uniform, state.tol, *state.remaining())
    scaled = problem.rows(every)

    def enter(stacked: Array, weights: Array) -> None:
        correction = problem.correction(stacked[1:], stacked[0])
        state.offer_map(correction, float(np.sqrt(problem.squared_errors(correction).max())))
        state.offer_weights(every, weights, lower_bound(*scaled, weights))
        state.record()

    enter(first, uniform)
    for step in _AS_PRINTED[name](task):
        state.iterations += step.iterations
        enter(step.correction, step.weights)
        if state.gap <= state.tol or state.limit_reached():
            break
    return Solution.of(problem, state, name, state.gap <= state.tol)


def _checked(readings: Any, targets: Any) -> tuple[Array, Array]:
    readings, targets = finite_matrix(readings, "readings"), finite_matrix(targets, "targets")
    if len(readings) != len(targets):
        raise InputError(
            f"readings of shape {readings.shape} and targets of shape {targets.shape} need the "
            "same number of rows, one per snapshot (is one transposed?)"
        )
    return readings, targets


def _starting_map(start: Any, width: int, columns: int) -> tuple[Array, Array]:
    if start is None:
        return np.zeros((width, columns)), np.zeros(columns)
    parts = (start.matrix, start.offset) if isinstance(start, Solution) else start
    if isinstance(parts, tuple | list) and len(parts) == 2:
        matrix, offset = (real_array(part, "start") for part in parts)
        if matrix.shape == (width, columns) and offset.shape == (columns,):
            require_finite(np.vstack([matrix, offset]), "start")
            return matrix, offset
    raise InputError(
        f"`start` must be a Solution or (matrix, offset) of shapes {(width, columns)} "
        f"and {(columns,)}"
    )
