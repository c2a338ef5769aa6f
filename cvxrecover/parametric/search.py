"""The search for the parameters at which a map has its largest error.

It finds large errors, but does not prove that there is no larger one.
"""

import time
from collections.abc import Callable

import numpy as np

from cvxrecover._blocks import blocks
from cvxrecover._checks import Array
from cvxrecover.parametric.box import corners_and_interior, offspring, unseen
from cvxrecover.parametric.reduced import ReducedModel

# From reduced solutions (k, N) to squared errors (k,) and their gradients (k, N).
Objective = Callable[[Array], tuple[Array, Array]]

# A search begins with so many random points.
_FIRST_SAMPLES = 1000
# A round begins with an ascent from each of so many random points.
_RANDOM_STARTS = 10
# For each unit of effort: the random candidates of a round, the candidates of each generation, and
# how many of each such set are solved.
_RANDOM_CANDIDATES = 3000
_OFFSPRING = 1000
_SOLVED = 100
_GENERATIONS = 5
# A round ends with ascents from the very worst points, and from some drawn among the bad ones.
_WORST_STARTS = 5
_DRAWN_STARTS = 10
_BAD_POINTS = 200
_ASCENT_OPTIONS = {"maxfun": 60, "ftol": 1e-5, "gtol": 1e-4}
# With more parameters, the trend is linear: a quadratic one would have too many terms.
_MOST_QUADRATIC_PARAMETERS = 35
_SOLVES_BETWEEN_TIME_CHECKS = 100


class Search:
    """All parameters tried so far, with their solutions, which serve again for the next map.

    Args:
        model: The reduced model, which gives the solutions.
        points: The parameters (k, d) to start from.
        solutions: Their reduced solutions (k, N).
        rng: The source of the random choices.
        deadline: Once `time.perf_counter` has passed this value, the search tries no more.

    Attributes:
        points, solutions: Those given, and after them all that the search has added.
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
        self._add(corners_and_interior(model.bounds, _FIRST_SAMPLES, rng))
        # A polynomial in the parameters that is fitted to the solutions, and far cheaper.
        self._trend = np.linalg.lstsq(self._monomials(self.points), self.solutions)[0]

    @property
    def out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return time.perf_counter() > self.deadline

    def explore(self, objective: Objective, effort: int = 1) -> Array:
        """Search for one round.

        Gradient ascent from many starts finds local maxima. Most are corners, where it cannot go
        on. So random points and neighbours of the worst points are tried too, and a last ascent
        starts from the worst of all. The trend guesses which candidates are worth a solve.

        Args:
            objective: The squared error of the map.
            effort: The number of candidates is in proportion to this.

        Returns:
            The squared error at each of `points`, the new ones included.
        """
        squared_errors, _ = objective(self.solutions)

        def try_out(candidates: Array) -> None:
            nonlocal squared_errors
            new_squared_errors, _ = objective(self._add(candidates))
            squared_errors = np.append(squared_errors, new_squared_errors)

        def ascend_from(starts: Array) -> None:
            scale = squared_errors.max() or 1.0
            try_out(np.array([self._ascend(objective, start, scale) for start in starts]))

        ascend_from(corners_and_interior(self.model.bounds, _RANDOM_STARTS, self.rng))
        try_out(self._promising_samples(objective, effort))
        for _ in range(_GENERATIONS):
            if self.out_of_time:
                return squared_errors
            try_out(self._promising_neighbours(objective, squared_errors, effort))
        bad = np.argsort(-squared_errors)[:_BAD_POINTS]
        drawn = self.rng.choice(bad, _DRAWN_STARTS)
        ascend_from(self.points[np.concatenate([bad[:_WORST_STARTS], drawn])])
        return squared_errors

    def _promising_samples(self, objective: Objective, effort: int) -> Array:
        """Of many new random points, those where the trend has the largest errors."""
        samples = corners_and_interior(self.model.bounds, _RANDOM_CANDIDATES * effort, self.rng)
        samples = samples[unseen(samples, self.points)]
        guesses, _ = objective(self._monomials(samples) @ self._trend)
        worst_first = np.argsort(-guesses)
        return samples[worst_first[: _SOLVED * effort]]

    def _promising_neighbours(
        self, objective: Objective, squared_errors: Array, effort: int
    ) -> Array:
        """Of many neighbours of the worst points, those where the trend has the largest errors."""
        bounds = self.model.bounds
        children, parent_rows = offspring(
            self.points, np.sqrt(squared_errors), bounds, _OFFSPRING * effort, self.rng
        )
        parents = self.points[parent_rows]
        # The parents' solutions are known, so the trend only has to guess the change.
        changes = (self._monomials(children) - self._monomials(parents)) @ self._trend
        guesses, _ = objective(self.solutions[parent_rows] + changes)
        # A small step from a bad point is sure to look bad; those are left to the ascent.
        low, high = bounds
        is_small_step = (abs(children - parents) <= (high - low) / 3).all(axis=1)
        guesses[is_small_step] = 0
        worst_first = np.argsort(-guesses)
        return children[worst_first[: _SOLVED * effort]]

    def _monomials(self, points: Array) -> Array:
        """The trend's terms: 1, the parameters scaled to [-1, 1], and their products in pairs."""
        low, high = self.model.bounds
        scaled = (2 * points - low - high) / np.where(high > low, high - low, 1)
        terms = [np.ones(len(scaled)), scaled]
        if len(low) <= _MOST_QUADRATIC_PARAMETERS:
            first, second = np.triu_indices(len(low))
            terms.append(scaled[:, first] * scaled[:, second])
        return np.column_stack(terms)

    def _add(self, candidates: Array) -> Array:
        """Solve at the candidates that are new, as far as time allows, and return the solutions."""
        new_points = candidates[unseen(candidates, self.points)]
        parts = [self.solutions[:0]]
        for rows in blocks(len(new_points), _SOLVES_BETWEEN_TIME_CHECKS):
            parts.append(self.model.solve(new_points[rows]))
            if self.out_of_time:
                break
        solutions = np.vstack(parts)
        self.points = np.vstack([self.points, new_points[: len(solutions)]])
        self.solutions = np.vstack([self.solutions, solutions])
        return solutions

    def _ascend(self, objective: Objective, start: Array, scale: float) -> Array:
        """A local maximum (d,) of the objective near `start`, by L-BFGS-B.

        The box is mapped to the unit cube, and the objective is divided by its typical `scale`,
        so that the tolerances do not depend on units.
        """
        from scipy.optimize import Bounds, minimize

        if self.out_of_time:
            return start
        low, high = self.model.bounds
        widths = np.where(high > low, high - low, 1)

        def in_box(unit: Array) -> Array:
            # Rounding must neither leave the box nor miss its upper end.
            return np.where(unit >= 1, high, np.minimum(low + unit * widths, high))

        def loss_and_gradient(unit: Array) -> tuple[float, Array]:
            solution, slopes = self.model.linearise(in_box(unit))
            values, gradients = objective(solution[None])
            gradient = (slopes @ gradients[0]) * widths  # the chain rule
            return -values[0] / scale, -gradient / scale

        cube = Bounds(0, (high - low) / widths)  # of width 0 for a parameter that is fixed
        unit_start = (start - low) / widths
        found = minimize(
            loss_and_gradient, unit_start, jac=True, bounds=cube, options=_ASCENT_OPTIONS
        )
        return in_box(found.x)
