"""The set whose worst-case map has the least largest error on the snapshots.

For any weights λ on the snapshots, a set's λ-weighted mean-square error is a lower bound on its
worst case, and is cheap. So each min-max problem solved, with its λ, rules out many other sets.
All errors and bounds here are squared.
"""

from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.placement.candidate_data import CandidateData
from cvxrecover.placement.constraints import Constraints
from cvxrecover.placement.exchange import exchange
from cvxrecover.placement.posterior import Posterior
from cvxrecover.solvers.minimax import solve
from cvxrecover.solvers.perturbation import Perturbation
from cvxrecover.solvers.robust import solve_robust
from cvxrecover.solvers.state import SolverState

# A set is worth solving for only if its squared error may be lower by this factor.
_BETTER = 0.99
# After each solve, the bounds of only so many of the most promising sets are raised.
_MOST_RAISED = 2000
_MOST_REWEIGHTINGS = 8
# So many of the latest weights bound the swaps from a new best set.
_KEPT_WEIGHTS = 6
# The gaps to which the min-max problems are solved.
_TOLERANCE = 1e-3
_TOLERANCE_WITH_NOISE = 1e-2


@dataclass(frozen=True, eq=False)
class _Solved:
    """A set with its largest squared error, and the weights λ (J,) of its min-max problem."""

    chosen: Array
    squared_error: float
    weights: Array


def best_of(data: CandidateData, sets: Array, solves: int) -> Array:
    """The best of `sets` (k, m) by branch and bound, which ends after `solves` min-max problems."""
    bounds = data.moments().squared_errors(sets)
    best = None
    for _ in range(solves):
        most_promising = bounds.argmin()
        solved = _solve(data, sets[most_promising])
        if best is None or solved.squared_error < best.squared_error:
            best = solved
        bounds[most_promising] = np.inf

        may_be_better = bounds < _BETTER * best.squared_error
        if not may_be_better.any():
            break
        sets = sets[may_be_better]
        bounds = bounds[may_be_better]
        lowest = np.argsort(bounds)[:_MOST_RAISED]
        new_bounds = data.moments(solved.weights).squared_errors(sets[lowest])
        bounds[lowest] = np.maximum(bounds[lowest], new_bounds)
    assert best is not None
    return best.chosen


def improve(data: CandidateData, constraints: Constraints, chosen: Array, solves: int) -> Array:
    """Lower the worst case of `chosen` by swaps, at the cost of `solves` more min-max problems."""
    reweightings = min(_MOST_REWEIGHTINGS, solves // 4)
    solved_sets, mean_weights = _reweighted_exchanges(data, constraints, chosen, reweightings)
    best = min(solved_sets, key=lambda solved: solved.squared_error)
    solves_left = solves - (len(solved_sets) - 1)

    # Now single swaps, the one with the lowest bound first. `bounds` (c, m) is for those of `best`.
    bounds = None
    for _ in range(solves_left):
        if bounds is None:
            bounds = np.where(constraints.allowed_swaps(best.chosen), 0.0, np.inf)
            latest = [solved.weights for solved in solved_sets[-_KEPT_WEIGHTS:]]
            new_weights = [mean_weights, best.weights, *latest]
        else:
            new_weights = [solved_sets[-1].weights]
        for weights in new_weights:
            _raise_bounds(bounds, data, weights, best)

        replacement, slot = np.unravel_index(bounds.argmin(), bounds.shape)
        if bounds[replacement, slot] >= _BETTER * best.squared_error:
            break
        bounds[replacement, slot] = np.inf
        trial = best.chosen.copy()
        trial[slot] = replacement
        swapped = _solve(data, trial)
        solved_sets.append(swapped)
        if swapped.squared_error < best.squared_error and constraints.allow(trial):
            best = swapped
            bounds = None
    return best.chosen


def _reweighted_exchanges(
    data: CandidateData, constraints: Constraints, chosen: Array, rounds: int
) -> tuple[list[_Solved], Array]:
    """Swap many sensors at once, for the least mean-square error under the mean of all λ so far.

    A set that suits any single λ is easy to find, and is then poor on the other snapshots.

    Returns:
        The sets that were solved, from `chosen` on, and the last mean (J,) of the weights.
    """
    solved_sets = [_solve(data, chosen)]
    mean_weights = np.full(len(data), 1 / len(data))
    for terms_in_mean in range(2, rounds + 2):
        latest = solved_sets[-1]
        mean_weights += (latest.weights - mean_weights) / terms_in_mean
        trial = exchange(data.moments(mean_weights), constraints, latest.chosen)
        if set(trial) != set(latest.chosen):
            solved_sets.append(_solve(data, trial))
    return solved_sets, mean_weights


def _raise_bounds(bounds: Array, data: CandidateData, weights: Array, best: _Solved) -> None:
    """Raise, in place, the lower `bounds` (c, m) of those swaps that may still beat `best`."""
    promising = np.flatnonzero(bounds.min(axis=1) < _BETTER * best.squared_error)
    kept = np.union1d(promising, best.chosen)
    moments = data.of_sensors(kept).moments(weights)
    posterior = Posterior(moments, np.searchsorted(kept, best.chosen))
    bounds[kept] = np.maximum(bounds[kept], posterior.squared_error + posterior.swap_changes())


def _solve(data: CandidateData, chosen: Array) -> _Solved:
    """Solve the min-max problem that `fit` solves for these sensors, to a loose tolerance."""
    data = data.of_sensors(chosen)
    readings = data.coordinates @ data.functionals.T
    if data.noise.any():
        # The default noise set of `fit` has the radius √m.
        noise_set = Perturbation(np.diag(data.noise) * np.sqrt(len(chosen)))
        state = SolverState(_TOLERANCE_WITH_NOISE)
        solution = solve_robust(readings, data.coordinates, noise_set, state)
    else:
        solution = solve(readings, data.coordinates, "newton", SolverState(_TOLERANCE))
    # The lower bounds count these two errors, so the solved value must too.
    unresolved_deviations = np.sqrt(data.unresolved_variance)
    from_unresolved = np.sum((unresolved_deviations[:, None] * solution.matrix) ** 2)
    from_projection = solution.weights @ data.projection_errors**2
    squared_error = solution.upper**2 + from_unresolved + from_projection
    return _Solved(chosen, float(squared_error), solution.weights)
