"""`solve_minimax`: check the input, choose a solver, run it, and report what was proved."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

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
from cvxrecover.solvers.baselines import PLAIN_SOLVERS, solve_without_preconditioning
from cvxrecover.solvers.certificate import lower_bound, uniform_weights
from cvxrecover.solvers.choice import OWN_SOLVERS, run_solvers, solver_name
from cvxrecover.solvers.constrained.additions import Additions, ConstraintsFunction, PenaltyFunction
from cvxrecover.solvers.constrained.coordinates import around_least_squares
from cvxrecover.solvers.constrained.program import ConeProgram
from cvxrecover.solvers.constrained.solve import solve_with_additions
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import Progress, SolverState

# Newton's system is a dense square matrix, with one row for each snapshot in the set.
_MOST_NEWTON_ROWS = 10_000


def solve_minimax(
    readings: ArrayLike,
    targets: ArrayLike,
    solver: str = "auto",
    tol: float = 1e-6,
    *,
    max_iter: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    start: Solution | tuple[ArrayLike, ArrayLike] | None = None,
    constraints: ConstraintsFunction | None = None,
    penalty: PenaltyFunction | None = None,
    max_gain: float | None = None,
    working_set: bool = True,
    precondition: bool = True,
) -> Solution:
    """Minimise `max_j |targets[j] - readings[j] @ matrix - offset|`, in the Euclidean norm.

    Args:
        readings: (J, m), one row for each snapshot.
        targets: (J, N), one row for each snapshot.
        solver: "auto", "newton", "chambolle-pock", "subgradient", or an installed CVXPY cone
            solver such as "clarabel" or "scs".
        tol: The gap `1 - lower / upper` at which to stop.
        max_iter: A limit on the iterations. When it is reached, the best map so far is returned
            with its true gap, and a warning.
        time_limit: A limit in seconds, with the same effect.
        progress: Called with each entry of the history as it is made.
        start: An earlier `Solution`, or `(matrix, offset)`, to start from. Not used with
            `constraints`, `penalty` or `max_gain`.
        constraints: A function of the CVXPY expressions `(matrix, offset)` that returns a list of
            convex constraints, in the data's own units. Each is checked on the map returned. If
            one is broken, `converged` is False, and `note` and a warning say which.
        penalty: A function of the same two expressions that returns a convex term to add to the
            largest error, in the data's own units.
        max_gain: A bound on the spectral norm of `matrix`.
        working_set: False gives the solver all J rows at once.
        precondition: False runs "chambolle-pock" or "subgradient" as the paper prints them: on
            all rows as given, from `start` or from zero.

    Returns:
        The `matrix` (m, N) and the `offset` (N,), their largest error `upper`, and a bound
        `lower` on the optimum. Both bounds are computed from the data, whatever the solver says.

    Raises:
        InputError: If an array or an option cannot be used, or if the constraints and the penalty
            are not convex, infeasible or unbounded.
        SolverError: If a cone solver breaks down and no other solver is left to try.

    Example:
        The best line for x² on [-1, 1] is the constant 1/2, and its largest error is 1/2.

        >>> x = np.linspace(-1, 1, 21)[:, None]
        >>> solution = cr.solve_minimax(x, x**2, solver="newton")
        >>> print(f"offset {solution.offset[0]:.3f}, largest error {solution.upper:.3f}")
        offset 0.500, largest error 0.500
    """
    readings, targets = _checked_data(readings, targets)
    for name, function in (("constraints", constraints), ("penalty", penalty)):
        if function is not None and not callable(function):
            raise InputError(f"`{name}` must be a function of (matrix, offset)")
    if max_gain is not None:
        max_gain = positive_number(max_gain, "max_gain")
    additions = Additions(constraints, penalty, max_gain)
    state = SolverState(tol, max_iter, time_limit, progress)

    solution = solve(
        readings, targets, solver_name(solver), state, additions, start, working_set, precondition
    )

    if start is not None and additions:
        warn("`start` has no effect with constraints, a penalty or max_gain; leave it out")
    if not solution.converged and additions.custom:
        reason = _stop_reason(state)
        warn(f"{solution.solver} stopped at {reason} and did not converge: {solution.note}")
    elif not solution.converged:
        warn(open_gap_warning(solution.solver, solution.gap, state))
    return solution


def cone_program(readings: ArrayLike, targets: ArrayLike) -> ConeProgram:
    """The problem of `solve_minimax` on all J cones, as a CVXPY problem to solve or to extend.

    Args:
        readings: (J, m), one row for each snapshot.
        targets: (J, N), one row for each snapshot.

    Returns:
        The unsolved CVXPY `problem`, with expressions for its `matrix`, `offset` and `error`.

    Raises:
        InputError: If the arrays are not finite real matrices with the same number of rows.

    Example:
        No line comes closer to x² on [-1, 1] than 1/2.

        >>> x = np.linspace(-1, 1, 21)[:, None]
        >>> program = cr.cone_program(x, x**2)
        >>> print(f"{program.solve(program.problem).upper:.3f}")
        0.500
    """
    readings, targets = _checked_data(readings, targets)
    return ConeProgram(around_least_squares(Problem.of(readings, targets)))


def open_gap_warning(solver: str, gap: float, state: SolverState) -> str:
    """The warning for a solve that ended with its `gap` above the tolerance."""
    return (
        f"{solver} stopped at {_stop_reason(state)} with a gap of {gap:.2g}, above the tolerance "
        f"of {state.tol:.2g}; this is the best map that it found, and both bounds hold"
    )


def solve(
    readings: Array,
    targets: Array,
    solver: str,
    state: SolverState,
    additions: Additions | None = None,
    start: Solution | tuple[ArrayLike, ArrayLike] | None = None,
    working_set: bool = True,
    precondition: bool = True,
    communicator: Communicator = ALONE,
) -> Solution:
    """`solve_minimax` on checked arrays, without the warning on an open gap.

    `state` holds the tolerance and the limits, and `additions` the constraints, the penalty and
    `max_gain`. The ranks of `communicator` share the scans of the snapshots.
    """
    if not precondition and (solver not in PLAIN_SOLVERS or additions):
        raise InputError(
            "precondition=False is for 'chambolle-pock' and 'subgradient' alone, without "
            "constraints, a penalty or max_gain"
        )
    if additions and solver in OWN_SOLVERS:
        raise InputError(
            f"constraints, penalties and max_gain need a cone solver, not {solver!r}; "
            "use 'auto', 'clarabel' or 'scs'"
        )
    if solver == "newton" and not working_set and len(readings) > _MOST_NEWTON_ROWS:
        raise InputError(
            f"without a working set, newton takes at most {_MOST_NEWTON_ROWS} rows; "
            "use working_set=True"
        )
    start_map = _starting_map(start, readings.shape[1], targets.shape[1])

    with one_thread():
        problem = Problem.of(readings, targets, communicator)
        state.scale = problem.scale
        if not precondition:
            return solve_without_preconditioning(problem, solver, start_map, state)
        set_size = _first_set_size(problem) if working_set else len(problem)
        if additions:
            return solve_with_additions(additions, problem, solver, set_size, state)

        _start_from_least_squares(problem, state)
        exact = state.upper <= problem.rounding_level
        if start is not None and not exact:
            start_weights = start.weights if isinstance(start, Solution) else None
            _warm_start(problem, start_map, start_weights, state)
        state.record_progress()
        if exact or state.gap <= state.tol:
            name = "least squares" if start is None else solver
            return Solution.of(problem, state, name, converged=True)
        used = run_solvers(problem, solver, set_size, state)
    return Solution.of(problem, state, ", then ".join(used), converged=state.gap <= state.tol)


def _stop_reason(state: SolverState) -> str:
    return state.limit_reached() or "the best that it can reach"


def _first_set_size(problem: Problem) -> int:
    """Enough for the active snapshots, of which there are three or four for each row of X."""
    return int(4.5 * len(problem.fit)) + 20


def _start_from_least_squares(problem: Problem, state: SolverState) -> None:
    """Its largest error is an upper bound, and its root-mean-square error a lower bound."""
    errors = problem.least_squares_errors
    state.update_upper(np.zeros_like(problem.fit), float(np.sqrt(errors.max())))
    all_rows = np.arange(len(problem))
    state.update_lower(all_rows, uniform_weights(len(problem)), float(np.sqrt(errors.mean())))


def _warm_start(
    problem: Problem, start_map: tuple[Array, Array], weights: Array | None, state: SolverState
) -> None:
    """Use the map `(matrix, offset)` and the weights, where they are better than least squares."""
    matrix, offset = start_map
    correction = problem.correction(matrix, offset)
    state.update_upper(correction, problem.largest_error(correction))
    # Weights of a solve with fewer snapshots are taken to belong to the first rows.
    if weights is not None and len(weights) <= len(problem):
        rows = np.flatnonzero(weights)
        design, targets = problem.rows(rows)
        state.update_lower(rows, weights[rows], lower_bound(design, targets, weights[rows]))


def _checked_data(readings: ArrayLike, targets: ArrayLike) -> tuple[Array, Array]:
    readings = finite_matrix(readings, "readings")
    targets = finite_matrix(targets, "targets")
    if len(readings) != len(targets):
        raise InputError(
            f"readings of shape {readings.shape} and targets of shape {targets.shape} need the "
            "same number of rows, one per snapshot (is one transposed?)"
        )
    return readings, targets


def _starting_map(
    start: Solution | tuple[ArrayLike, ArrayLike] | None, width: int, columns: int
) -> tuple[Array, Array]:
    """The checked matrix `(width, columns)` and offset of `start`, or zeros if there is none."""
    if start is None:
        return np.zeros((width, columns)), np.zeros(columns)
    parts = (start.matrix, start.offset) if isinstance(start, Solution) else start
    if isinstance(parts, tuple | list) and len(parts) == 2:
        matrix = real_array(parts[0], "start")
        offset = real_array(parts[1], "start")
        if matrix.shape == (width, columns) and offset.shape == (columns,):
            require_finite(np.vstack([matrix, offset]), "start")
            return matrix, offset
    raise InputError(
        f"`start` must be a Solution or (matrix, offset) of shapes {(width, columns)} "
        f"and {(columns,)}"
    )
