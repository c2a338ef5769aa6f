"""Refining a reduced model until a map errs on it as it does on full solves.

A map's gain magnifies the error of the reduced model. With more sensors than reduced vectors, a
map is even exact on every reduced solution, whatever it does on the true ones. So the model is
judged through the map: by the difference between the map's error field on a full solution and on
the reduced solution at the same parameters.
"""

import time
from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.parametric.box import corners_and_interior, uniform, unseen
from cvxrecover.parametric.greedy import USUAL_SIZE_LIMIT, Greedy, solve_until
from cvxrecover.parametric.system import ParametricSystem
from cvxrecover.spaces.orthonormal import Basis
from cvxrecover.spaces.space import Space
from cvxrecover.training.data import NEGLIGIBLE, ReducedData
from cvxrecover.training.maps import Map
from cvxrecover.training.schedule import Schedule
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Setup

# The fraction of a map's error by which the reduced model may change it.
_TOLERANCE = 0.1
_CHECKS_OF_A_KIND = 8
_MOST_ROUNDS = 12
_LARGEST_SIZE_LIMIT = 800
# The fraction of the time in which to build the model, before the first training.
_REDUCTION_TIME = 0.6


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """A map's `errors` (k,) on reduced solutions, and the `changes` (k,) that full solves bring.

    A change is the norm of the difference of the two error fields. The mask `typical` (k,) marks
    the parameters that were drawn uniformly. Errors below `rounding` mean nothing. `errors_name` is
    what a warning calls the `errors`.
    """

    errors: Array
    changes: Array
    typical: Array
    rounding: float
    errors_name: str = "that error"

    @property
    def excess(self) -> float:
        """The changes as a multiple of what is allowed. Up to 1, the model is accurate enough.

        Errors on the boundary of the box can be far above the typical ones, so both are judged.
        """
        floor = 10 * self.rounding
        largest = self.changes.max() / (_TOLERANCE * self.errors.max() + floor)
        typical_error = _root_mean_square(self.errors[self.typical])
        typical_change = _root_mean_square(self.changes[self.typical])
        return float(max(largest, typical_change / (_TOLERANCE * typical_error + floor)))


class Refinement:
    """The reduced model of a system, its coordinates, and the full solves that check it.

    The first vectors of `space` are the model's. It also holds the sensors' representers and the
    rows of `extra`. `points` (k, d) and `fields` (k, n) are all the checks so far; each new model
    gets fresh ones. `held` solves are to follow, and `schedule` keeps time for them. The model
    gets more than `least_size` vectors.
    """

    def __init__(
        self,
        system: ParametricSystem,
        setup: Setup,
        settings: Settings,
        held: int = 0,
        extra: Array | None = None,
        least_size: int = 0,
    ) -> None:
        self.system = system
        self.points = system.bounds[:0]
        self.fields = np.empty((0, system.size))
        self._setup = setup
        self._tell = settings.tell
        self._rng = np.random.default_rng([settings.seed, 5])
        self._origin = np.zeros(system.size) if system.offset is None else system.offset
        more = np.empty((0, system.size)) if extra is None else extra
        spanned = setup.spanned(settings)
        assert spanned is not None
        self._spanned = np.vstack([spanned, self._origin, more])
        self._rounds = 0

        self.schedule = Schedule.of(settings, held * _seconds_to_solve(system, settings))
        size_limit = np.clip(3 * len(setup.known_sensors), USUAL_SIZE_LIMIT, _LARGEST_SIZE_LIMIT)
        self.greedy = Greedy(system, setup.product, self._rng, settings.tell, int(size_limit))
        self._out_of_time = not self.greedy.reduce(least_size + 1, self.reduction_deadline)
        self._adopt_model(self.reduction_deadline)

    @property
    def reduction_deadline(self) -> float:
        return self.schedule.after(_REDUCTION_TIME)

    def reduced_solves(self, points: Array) -> ReducedData:
        """The reduced solutions at `points` (k, d), as a training set."""
        return self._setting.of_solutions(points, self.greedy.model.solve(points))

    def full_solves(self, points: Array, fields: Array) -> ReducedData:
        """The full solutions `fields` (k, n) at `points` (k, d), in coordinates."""
        coordinates, rest = self.space.encode(fields)
        projection_errors = np.sqrt(self._setup.product.squared_norms(rest))
        readings = self._setup.known_sensors.measure(fields)
        solves = self._setup.reduced_data(self.space, readings, coordinates, projection_errors)
        return replace(solves, parameters=points)

    def model_errors(self, solves: ReducedData) -> tuple[Array, Array]:
        """Full less reduced solutions: the coordinates (k, r), and the whole norms (k,)."""
        assert solves.parameters is not None
        solutions = self.greedy.model.solve(solves.parameters)
        misfits = solves.coordinates.copy()
        misfits[:, : solutions.shape[1]] -= solutions
        return misfits, np.sqrt(squared_rows(misfits) + solves.projection_errors**2)

    def check_at(self, points: Array, deadline: float = np.inf, least: int = 1) -> None:
        """Add full solves at `points` to the checks: `least` of them, and more until `deadline`."""
        points = points[unseen(points, self.points)]
        fields = solve_until(self.system, points, deadline, least)
        self.points = np.vstack([self.points, points[: len(fields)]])
        self.fields = np.vstack([self.fields, fields])

    def discrepancy(self, recover: Map, settings: Settings) -> Discrepancy:
        """Compare a map's errors on the present model's checks, with the same noise on both."""
        points = self.points[self._first_check :]
        full = self.full_solves(points, self.fields[self._first_check :])
        reduced = self.reduced_solves(points)
        noise = np.zeros_like(full.readings)
        if settings.noise is not None:
            noise = settings.noise.sample(len(points), np.random.default_rng([settings.seed, 8]))
        on_full = recover(full.readings + noise) - full.coordinates
        on_reduced = recover(reduced.readings + noise) - reduced.coordinates
        errors = np.sqrt(squared_rows(on_reduced)) + settings.model_error
        changes = np.sqrt(squared_rows(on_full - on_reduced) + full.projection_errors**2)
        typical = (points[:, None] == self._typical_points).all(axis=2).any(axis=1)
        return Discrepancy(errors, changes, typical, full.rounding)

    def refine(self, discrepancy: Discrepancy, deadline: float = np.inf) -> bool:
        """Enlarge the model if it needs that and a limit does not forbid it. True if it grew."""
        if discrepancy.excess <= 1 or self._obstacle():
            return False
        if time.perf_counter() > deadline:
            self._out_of_time = True
            return False
        self._rounds += 1
        worst = self._first_check + np.argsort(-discrepancy.changes)[:4]
        # Aim at half of what is allowed. Far from it, the excess says little of what is needed.
        factor = min(2 * discrepancy.excess, 20)
        if not self.greedy.refine(self.fields[worst], factor, deadline):
            self._out_of_time = True
        self._adopt_model(deadline)
        return True

    def caveats(self, discrepancy: Discrepancy) -> tuple[str, ...]:
        """The warning, if the refinement has stopped short."""
        change = discrepancy.changes.max()
        inaccurate = discrepancy.excess > 1 and change > NEGLIGIBLE * discrepancy.rounding
        if not inaccurate and not self._out_of_time:
            return ()
        figures = (
            f"the reduced model of {self.greedy.model.size} vectors changes this map's error by up "
            f"to {change:.2g}, where {discrepancy.errors_name} is up to "
            f"{discrepancy.errors.max():.2g}"
        )
        if not inaccurate:
            return (f"{self.schedule.words} cut the reduction short, with little harm: {figures}",)
        cause = self._obstacle()
        remedy = "give the sensors' `noise`, narrow the bounds, or use full solves as snapshots"
        if not cause:
            cause = f"{self.schedule.words} cut the reduction short"
            remedy = "allow more time"
        typical = discrepancy.typical
        return (
            f"{cause}: {figures} (typically by "
            f"{_root_mean_square(discrepancy.changes[typical]):.2g}, where it is "
            f"{_root_mean_square(discrepancy.errors[typical]):.2g}). What is said of the box holds "
            f"only up to that; {remedy}",
        )

    def _obstacle(self) -> str:
        """Why the model can be refined no further, apart from time; empty if it can."""
        if self._setting.reduced_error <= self._setting.rounding / 10:
            return "the map magnifies rounding errors"
        if self.greedy.model.size >= self.greedy.size_limit:
            return "the refinement reached its limit of size"
        if self._rounds >= _MOST_ROUNDS:
            return f"the refinement reached its limit of {_MOST_ROUNDS} rounds"
        return ""

    def _adopt_model(self, deadline: float) -> None:
        """Make the space of the greedy method's present model, and check it on fresh solves."""
        basis = Basis(self._setup.product, self.greedy.basis.vectors)
        basis.include(self._spanned)
        self.space = Space(self._origin, np.ascontiguousarray(basis.vectors), basis.product)

        self._tell("checking the reduced model against full solves")
        bounds = self.system.bounds
        self._typical_points = uniform(bounds, _CHECKS_OF_A_KIND, self._rng)
        kinds = [
            self._typical_points,
            self.greedy.suspects[:_CHECKS_OF_A_KIND],
            corners_and_interior(bounds, _CHECKS_OF_A_KIND, self._rng),
        ]
        # The kinds take turns, so that each is there if time runs out.
        points = np.stack(kinds, axis=1).reshape(-1, bounds.shape[1])
        fields = solve_until(self.system, points, deadline, least=len(kinds))
        points = points[: len(fields)]
        self._first_check = len(self.points)
        self.points = np.vstack([self.points, points])
        self.fields = np.vstack([self.fields, fields])

        checks = self.full_solves(points, fields)
        misfits, errors = self.model_errors(checks)
        self._setting = replace(
            checks,
            reduced_model=self.greedy.model,
            model_misfits=misfits,
            reduced_error=float(errors.max()),
        )


def _seconds_to_solve(system: ParametricSystem, settings: Settings) -> float:
    """The time of one full solve, measured only if there is a time limit to plan for."""
    if settings.time_limit is None:
        return 0.0
    started = time.perf_counter()
    system.solve(system.bounds.mean(axis=0))
    return time.perf_counter() - started


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
