"""Looking for the parameters at which a map errs most. What is found is no proof of a maximum."""

import time
from collections.abc import Callable

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover.parametric.box import corners_and_interior, offspring, unseen
from cvxrecover.parametric.reduced import ReducedModel

# From reduced solutions (k, N) to squared errors (k,) and their gradients (k, N).
Objective = Callable[[Array], tuple[Array, Array]]

_STARTS, _GENERATIONS, _OFFSPRING, _SOLVED = 10, 5, 1000, 100


class Search:
    """All parameters tried so far, with their solutions, which serve again for the next map.

    It starts from `points` (k, d) and their `solutions` (k, N). Once `time.perf_counter` has
    passed `deadline` it tries no more.
    """

    def __init__(
        self,
        model: ReducedModel,
        points: Array,
        solutions: Array,
        rng: np.random.Generator,
        deadline: float = np.inf,
    ) -> None:
        self.model = model
        self.points = points
        self.solutions = solutions
        self.rng = rng
        self.deadline = deadline
        self._add(corners_and_interior(model.bounds, 1000, rng))
        self._trend = np.linalg.lstsq(self._terms(self.points), self.solutions)[0]

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() > self.deadline

    def explore(self, objective: Objective, effort: int = 1) -> Array:
        """One round, which returns the squared errors at all points.

        Gradient ascent from many starts finds local maxima. Most are corners, where it cannot go
        on, so the neighbours of the worst points are tried too, and the best of them polished.
        A polynomial trend of the solutions guesses which of them, and of random points,
        are worth a solve.
        """
        bounds, errors = self.model.bounds, objective(self.solutions)[0]

        def extend(candidates: Array) -> Array:
            return np.append(errors, objective(self._add(candidates))[0])

        def climb(starts: Array) -> Array:
            size = errors.max() or 1.0
            return np.array([self._climb(objective, start, size) for start in starts])

        errors = extend(climb(corners_and_interior(bounds, _STARTS, self.rng)))
        anywhere = corners_and_interior(bounds, 3 * _OFFSPRING * effort, self.rng)
        anywhere = anywhere[unseen(anywhere, self.points)]
        guesses = objective(self._terms(anywhere) @ self._trend)[0]
        errors = extend(anywhere[np.argsort(-guesses)[: _SOLVED * effort]])
        for _ in range(_GENERATIONS):
            if self.out_of_time:
                return errors
            near, parents = offspring(
                self.points, np.sqrt(errors), bounds, _OFFSPRING * effort, self.rng
            )
            change = (self._terms(near) - self._terms(self.points[parents])) @ self._trend
            guesses = objective(self.solutions[parents] + change)[0]
            # A small step from a bad point is sure to look bad; those are left to the ascent.
            guesses[
                (abs(near - self.points[parents]) <= (bounds[1] - bounds[0]) / 3).all(axis=1)
            ] = 0
            errors = extend(near[np.argsort(-guesses)[: _SOLVED * effort]])
        worst = np.argsort(-errors)[:200]
        return extend(climb(self.points[[*worst[:5], *self.rng.choice(worst, 10)]]))

    def _terms(self, points: Array) -> Array:
        """1, the parameters and, unless they are very many, their products in pairs."""
        low, high = self.model.bounds
        unit = (2 * points - low - high) / np.where(high > low, high - low, 1)
        first, second = np.triu_indices(len(low) if len(low) <= 35 else 0)
        return np.column_stack([np.ones(len(unit)), unit, unit[:, first] * unit[:, second]])

    def _add(self, candidates: Array) -> Array:
        fresh = candidates[unseen(candidates, self.points)]
        parts = [self.solutions[:0]]
        for rows in blocks(len(fresh), _SOLVED):
            parts.append(self.model.solve(fresh[rows]))
            if self.out_of_time:
                break
        solutions = np.vstack(parts)
        self.points = np.vstack([self.points, fresh[: len(solutions)]])
        self.solutions = np.vstack([self.solutions, solutions])
        return solutions

    def _climb(self, objective: Objective, start: Array, size: float) -> Array:
        from scipy.optimize import Bounds, minimize

        if self.out_of_time:
            return start
        low, high = self.model.bounds
        width = np.where(high > low, high - low, 1)

        def at(unit: Array) -> Array:
            return np.where(unit >= 1, high, np.minimum(low + unit * width, high))

        def loss(unit: Array) -> tuple[float, Array]:
            solution, slopes = self.model.linearise(at(unit))
            value, gradient = objective(solution[None])
            return -value[0] / size, -(slopes @ gradient[0]) * width / size

        box, options = Bounds(0, (high - low) / width), {"maxfun": 60, "ftol": 1e-5, "gtol": 1e-4}
        return at(minimize(loss, (start - low) / width, jac=True, bounds=box, options=options).x)
