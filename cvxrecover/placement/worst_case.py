"""The set whose worst-case map has the least largest error on the snapshots.

For any weights λ on the snapshots, a set's λ-weighted mean-square error is a lower bound on its
worst case, and is cheap. So each min-max problem solved, with its λ, rules out many other sets.
"""

from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.placement.candidate_data import CandidateData
from cvxrecover.placement.exchange import exchange
from cvxrecover.placement.posterior import Posterior
from cvxrecover.placement.rules import Rules
from cvxrecover.solvers.minimax import solve
from cvxrecover.solvers.perturbation import Perturbation
from cvxrecover.solvers.robust import solve_robust
from cvxrecover.solvers.state import SolverState

# A set is worth solving for only if its squared error may be lower by this factor.
_BETTER = 0.99
_REWEIGHTINGS = 8
_KEPT_WEIGHTS = 6


@dataclass(frozen=True, eq=False)
class _Solved:
    chosen: Array
    error: float  # squared
    weights: Array


def best_of(candidate_data: CandidateData, sets: Array, solves: int) -> Array:
    """Branch and bound over `sets` (k, m), which ends after `solves` min-max problems."""
    bounds, best = candidate_data.moments().errors(sets), None
    for _ in range(solves):
        place = int(bounds.argmin())
        solved = _solved(candidate_data, sets[place])
        best = solved if best is None or solved.error < best.error else best
        bounds[place] = np.inf
        sets, bounds = sets[bounds < _BETTER * best.error], bounds[bounds < _BETTER * best.error]
        if not len(sets):
            break
        near = np.argsort(bounds)[:2000]
        bounds[near] = np.maximum(
            bounds[near], candidate_data.moments(solved.weights).errors(sets[near])
        )
    assert best is not None
    return best.chosen


def improve(candidate_data: CandidateData, rules: Rules, chosen: Array, solves: int) -> Array:
    """Lower the worst case of `chosen` by swaps, at the cost of `solves` min-max problems."""
    best = last = _solved(candidate_data, chosen)
    history = [best.weights]
    # Many swaps at once, for the mean of the weights met so far: any single λ is easy to please.
    mean = np.full(len(best.weights), 1 / len(best.weights))
    for turn in range(min(_REWEIGHTINGS, solves // 4)):
        mean += (last.weights - mean) / (turn + 2)
        trial = exchange(candidate_data.moments(mean), rules, last.chosen)
        if set(trial) != set(last.chosen):
            last = _solved(candidate_data, trial)
            best, solves = min(best, last, key=lambda solved: solved.error), solves - 1
            history.append(last.weights)

    bounds = None
    for _ in range(solves):
        if bounds is None:
            bounds = np.where(rules.swaps(best.chosen), 0.0, np.inf)
            pending = [mean, best.weights, *history[-_KEPT_WEIGHTS:]]
        for weights in pending:
            _tighten(bounds, candidate_data, weights, best)
        rival, place = np.unravel_index(bounds.argmin(), bounds.shape)
        if bounds[rival, place] >= _BETTER * best.error:
            break
        trial = best.chosen.copy()
        trial[place], bounds[rival, place] = rival, np.inf
        last = _solved(candidate_data, trial)
        pending = [last.weights]
        history.append(last.weights)
        if last.error < best.error and rules.hold(trial[None])[0]:
            best, bounds = last, None
    return best.chosen


def _tighten(bounds: Array, candidate_data: CandidateData, weights: Array, best: _Solved) -> None:
    """Raise the lower `bounds` (c, m) of those swaps that may still beat `best`."""
    alive = np.union1d(np.flatnonzero(bounds.min(axis=1) < _BETTER * best.error), best.chosen)
    moments = candidate_data.of_candidates(alive).moments(weights)
    posterior = Posterior(moments, np.searchsorted(alive, best.chosen))
    bounds[alive] = np.maximum(bounds[alive], posterior.error + posterior.swaps())


def _solved(candidate_data: CandidateData, chosen: Array) -> _Solved:
    """The problem that `fit` solves for these sensors, to a loose tolerance."""
    targets, noise = candidate_data.coordinates, candidate_data.noise[chosen]
    readings, unresolved_variance = (
        targets @ candidate_data.functionals[chosen].T,
        np.sqrt(candidate_data.unresolved_variance[chosen]),
    )
    if noise.any():
        extreme = Perturbation(np.diag(noise) * np.sqrt(len(chosen)))
        solution = solve_robust(readings, targets, extreme, SolverState(1e-2))
    else:
        solution = solve(readings, targets, "newton", SolverState(1e-3))
    doubted = np.sum((unresolved_variance[:, None] * solution.matrix) ** 2)
    error = solution.upper**2 + doubted + solution.weights @ candidate_data.projection_errors**2
    return _Solved(chosen, float(error), solution.weights)
