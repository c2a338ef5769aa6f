"""Solve the min-max problem with constraints, a penalty or a bound on the gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, SolverError, warn
from cvxrecover.solvers.certificate import relative_gap
from cvxrecover.solvers.cone import cone_weights, run_scaled
from cvxrecover.solvers.constrained.additions import Additions, SizeProbe
from cvxrecover.solvers.constrained.coordinates import (
    confined_problem,
    natural_sizes,
    open_problem,
    target_range,
)
from cvxrecover.solvers.constrained.gain import gain_bound, gain_cone, within_gain
from cvxrecover.solvers.constrained.program import LOOSE, UNRESOLVED, ConeProgram
from cvxrecover.solvers.problem import Problem
from cvxrecover.solvers.solution import Solution
from cvxrecover.solvers.state import SolverState
from cvxrecover.solvers.working_set import next_set

if TYPE_CHECKING:
    import cvxpy

# A part of the map that must stay below this fraction of its natural size needs other variables.
_CONFINED = 5e-3
# Iterations of a solve in variables that are likely to be the wrong ones. SCS would take 100,000.
_BRIEF = 2500


@dataclass(frozen=True, eq=False)
class _Formulation:
    """The problem in one set of variables, and the `sizes` (m,) to expect of the matrix's rows.

    A `doubtful` one is given few iterations, since a more promising one follows.
    """

    problem: Problem
    sizes: Array
    doubtful: bool = False


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A solution, its largest error plus penalty, and what is wrong with it, if anything."""

    solution: Solution
    objective: float
    fault: str
    program: "cvxpy.Problem"


def solve_with(
    additions: Additions, problem: Problem, names: Sequence[str], rows: Array, state: SolverState
) -> Solution:
    """Solve from the working set `rows`, by the first of the cone solvers `names` that works.

    The variables are first those of least squares. If that fails, or if the additions keep the map
    far smaller than least squares, variables of the smaller size are tried, and the better map is
    returned.
    """
    attempts: list[_Attempt] = []
    failures: list[InputError | SolverError] = []
    for form in _formulations(additions, problem, attempts):
        state.restart(form.problem.scale)
        try:
            attempts.append(_attempt(additions, problem, form, names, rows, state))
        except (InputError, SolverError) as failure:
            failures.append(failure)
        if state.limit_reached():
            break
    if not attempts:
        raise failures[0]
    best = min(attempts, key=lambda a: (not a.solution.converged, bool(a.fault), a.objective))
    # The user's own variables and duals get the values that belong to this map.
    best.program.unpack(best.program.solution)
    return replace(best.solution, iterations=state.iterations, history=tuple(state.history))


def _formulations(
    additions: Additions, problem: Problem, attempts: list[_Attempt]
) -> Iterator[_Formulation]:
    """The problem in each set of variables worth trying, given the `attempts` made so far."""
    natural = natural_sizes(problem)
    sizes = np.minimum(natural, additions.max_gain or np.inf)
    opened = open_problem(problem)

    def unsolved() -> bool:
        return not any(attempt.solution.converged for attempt in attempts)

    if not additions.custom:
        # The certificate judges these maps, so the first that closes it is the answer.
        order = [opened, confined_problem(problem, sizes, small_offset=False)]
        for scaled in reversed(order) if (sizes < _CONFINED * natural).any() else order:
            if unsolved():
                yield _Formulation(scaled, sizes)
        return

    error = target_range(problem)
    probe = SizeProbe(additions, (len(natural), problem.targets.shape[1]), error)
    sizes = probe.row_sizes(sizes)
    free_offset = abs(problem.targets[0]).max() + abs(problem.whitening.centre) @ natural
    far_offset = _CONFINED * free_offset > error
    small_offset = far_offset and probe.bars_offset(_CONFINED * free_offset)
    # Nearly dependent readings make the variables of least squares stand for huge matrices.
    opened_sizes = opened.scale * abs(opened.whitening.transform).max(axis=1)
    confined = small_offset or bool((sizes < _CONFINED * np.maximum(natural, opened_sizes)).any())
    yield _Formulation(opened, sizes, doubtful=confined)

    if attempts and attempts[0].fault in ("", UNRESOLVED) and attempts[0].objective < 2 * error:
        # A row that is large in a good map is not confined; the probe saw a tie with another row.
        found = np.minimum(abs(attempts[0].solution.matrix).max(axis=1), natural)
        sizes = np.where(found > _CONFINED * natural, np.maximum(found, sizes), sizes)
        sizes = np.minimum(sizes, additions.max_gain or np.inf)
    if unsolved() or confined:
        yield _Formulation(confined_problem(problem, sizes, small_offset), sizes)
    if unsolved() and far_offset:
        yield _Formulation(confined_problem(problem, sizes, not small_offset), sizes)


def _attempt(
    additions: Additions,
    whitened: Problem,
    form: _Formulation,
    names: Sequence[str],
    rows: Array,
    state: SolverState,
) -> _Attempt:
    """Solve on a growing set of rows, and then more accurately while that may help."""
    import cvxpy as cp

    problem = form.problem
    # One more digit in the constraints costs Clarabel an iteration or so, and SCS thousands.
    margin = 1000 if additions.custom and names[0] == "clarabel" else 100
    accuracy = max(state.tol / margin, 1e-12)
    gain = additions.max_gain
    while True:
        program = ConeProgram(problem, rows)
        own, penalty = additions.on(program.matrix, program.offset)
        gain_cones = [] if gain is None else [gain_cone(program.matrix, gain)]
        extended = cp.Problem(
            cp.Minimize(program._level + penalty / problem.scale),
            [program._cones, *own, *gain_cones],
        )
        known = (program._variable, program._level) if additions.custom else ()
        most, seconds = state.remaining()
        if form.doubtful and names[0] == "scs":
            most = min(most or _BRIEF, _BRIEF)
        try:
            iterations, resolved = run_scaled(extended, names[0], accuracy, most, seconds, known)
        except SolverError as error:
            if additions.custom and extended.status in ("infeasible", "unbounded"):
                raise InputError(
                    f"with the constraints and penalty given, the program is {extended.status}"
                ) from None
            if len(names) == 1:
                raise
            warn(f"{error}; going on with {names[1]}")
            names = names[1:]
            continue
        state.iterations += iterations

        correction = np.asarray(program._variable.value)
        weights = cone_weights(program._cones)
        if gain is not None:
            correction = within_gain(problem, correction, gain)
            program._variable.value = correction
            lower = gain_bound(problem, rows, weights, gain_cones[0].dual_value, gain)
            state.offer_weights(rows, weights, lower)
        before = state.correction, state.upper
        errors = program._enter(state, correction, whitened)
        if not additions.custom:
            # Every round's map is within the gain, and the last may be cut off.
            state.offer_map(*before)
        state.record()

        solved = relative_gap(state.upper, np.sqrt(errors[rows].max())) <= state.tol / 2
        grown = None if solved else next_set(errors, rows, weights, may_drop=False)
        if grown is not None and not state.limit_reached():
            rows = grown[0]
            continue
        fault = program._broken(extended, own, form.sizes, state.tol) if own else ""
        fault = fault or ("" if resolved else UNRESOLVED)
        optimal = solved and extended.status == "optimal"
        if additions.custom:
            improvable = bool(fault) and optimal and resolved
        else:
            improvable = state.gap > state.tol
        if state.limit_reached() or not improvable or accuracy <= 1e-5 * state.tol:
            break
        accuracy /= 100

    # A closed gap shows that the error is least, which says nothing of a penalty.
    closed = state.gap <= state.tol and additions.penalty is None
    converged = not fault and (closed or (additions.custom and optimal))
    notes = _notes(additions, state, fault, optimal)
    solution = Solution.of(problem, state, names[0], converged, "; ".join(notes))
    with np.errstate(all="ignore"):
        objective = np.nan_to_num(solution.upper + np.asarray(penalty.value).sum(), nan=np.inf)
    return _Attempt(solution, float(objective), fault, extended)


def _notes(additions: Additions, state: SolverState, fault: str, optimal: bool) -> list[str]:
    notes = [fault] if fault else []
    loose = LOOSE
    if additions.max_gain is not None:
        notes.append(f"`lower` holds for maps of gain at most {additions.max_gain:g}")
        loose = LOOSE.replace("all affine maps", "all such maps")
    if additions.custom and state.gap > state.tol:
        notes.append(loose)
    if additions.custom and not optimal:
        notes.append("the solver was cut short, so a better map may exist")
    return notes
