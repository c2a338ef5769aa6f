"""Any problem with `solve(y)` and `bounds` as the source of snapshots, on a budget of solves."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array, real_array, whole_number
from cvxrecover.errors import InputError, SolverError
from cvxrecover.estimators.model import FittedModel
from cvxrecover.methods.worst_case import fit_worst_case, worst_errors
from cvxrecover.methods.worst_case_search import Audit, covering
from cvxrecover.parametric.box import corners_and_interior, offspring, uniform, unseen
from cvxrecover.parametric.system import as_bounds, in_words, parameter_names
from cvxrecover.training.data import ReducedData
from cvxrecover.training.schedule import LEAST_HELD_OUT, Schedule
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Reduced, Setup, from_snapshots

_ROUNDS = 10
_LEAST_SAMPLES = 5
# The fraction of the time that the search may take. The rest is for the last training.
_SEARCH_TIME = 0.8


class BlackBox:
    """Counts the solves and keeps their results. One that fails is counted and left out."""

    def __init__(self, problem: Any, budget: Any, seed: int) -> None:
        if budget is None:
            raise InputError("a black-box problem needs `budget`: the number of solves to spend")
        self.problem, self.bounds = problem, as_bounds(problem.bounds)
        self.left = whole_number(budget, "budget", least=10)
        self.rng = np.random.default_rng([seed, 6])
        self.points, self.failed = self.bounds[:0], self.bounds[:0]
        self.fields: list[Array] = []
        self.sampled = self.left // 3
        self.names = _names(problem, self.bounds.shape[1])
        self.out_of_time = False
        self._solving_seconds = 0.0
        # One field tells the size, so that the other input can be checked before more is spent.
        for y in [self.bounds.mean(axis=0), *uniform(self.bounds, self.sampled, self.rng)]:
            self.solve(y[None])
            if self.fields:
                return
        raise InputError(f"the problem failed at all {len(self.failed)} parameters tried")

    @property
    def solves(self) -> int:
        return len(self.points) + len(self.failed)

    @property
    def seconds_to_solve(self) -> float:
        return self._solving_seconds / self.solves

    def solve(self, points: Array, deadline: float = np.inf, least: int = 0) -> bool:
        """Solve at the first `least` new points, and at more until `deadline`.

        Returns False if time ran out.
        """
        tried = np.vstack([self.points, self.failed])
        for count, y in enumerate(points[unseen(points, tried)[: self.left]]):
            started = time.perf_counter()
            if count >= least and started > deadline:
                return False
            self.left -= 1
            try:
                field = real_array(self.problem.solve(y.copy()), "solve(y)").copy()
            except SolverError:
                field = np.full(1, np.nan)
            self._solving_seconds += time.perf_counter() - started
            if not np.isfinite(field).all():
                self.failed = np.vstack([self.failed, y])
                continue
            if field.shape != (self.fields[0].shape if self.fields else (field.size,)):
                raise InputError(f"solve(y) must return vectors of one length, not {field.shape}")
            self.points = np.vstack([self.points, y])
            self.fields.append(field)
        return True

    def search(
        self,
        errors_of: Callable[[list[Array]], Array],
        rounds: int,
        spare: int = 0,
        deadline: float = np.inf,
    ) -> None:
        """Sample the box, then spend all but `spare` solves where `errors_of(fields)` is large.

        If time is shorter than the budget, it is shared among the steps in the same way.
        """

        def part_of_the_time(parts: int) -> float:
            now = time.perf_counter()
            return now + (deadline - now) / parts

        samples = corners_and_interior(self.bounds, self.sampled, self.rng)
        finished = self.solve(samples, part_of_the_time(2), _LEAST_SAMPLES)
        for still in range(rounds, 0, -1):
            count = (self.left - spare) // still
            if count <= 0:
                continue
            if time.perf_counter() > deadline:
                finished = False
                break
            errors = errors_of(self.fields)
            near = offspring(self.points, errors, self.bounds, count, self.rng)[0]
            finished = self.solve(near, part_of_the_time(still), least=1)
        self.out_of_time = not finished


def train_on_black_box(
    box: BlackBox,
    setup: Setup,
    settle: Callable[[ReducedData], Settings],
    settings: Settings,
    held: int,
) -> FittedModel:
    """Search the box and train on its solves. `settle` adds the noise to the settings."""
    reduced = from_black_box(box, setup, settle, settings, held)
    trained = FittedModel.of(reduced, settle(reduced.training))
    certificate = trained.fit.certificate
    if settings.method != "worst-case" or certificate is None:
        return trained
    errors = worst_errors(trained.affine, trained.training, trained.settings)
    found = {"largest_found": errors.max(), "worst_parameters": box.points[errors.argmax()]}
    certificate = replace(certificate, scope="found")
    fit = replace(trained.fit, certificate=certificate, details=found | trained.fit.details)
    return replace(trained, fit=covering(fit, trained.held_out, trained.settings))


def from_black_box(
    box: BlackBox,
    setup: Setup,
    settle: Callable[[ReducedData], Settings],
    settings: Settings,
    held: int,
) -> Reduced:
    """Search against the worst-case map of the snapshots so far; `held` solves calibrate."""
    schedule = Schedule.of(settings, held * box.seconds_to_solve)
    deadline = schedule.after(_SEARCH_TIME)

    def errors_of(fields: list[Array]) -> Array:
        settings.tell(f"searching, {box.left} solves left")
        training = from_snapshots(np.array(fields), setup, settings.inner()).training
        inner = settle(training).inner()
        if settings.time_limit is not None:
            inner = replace(inner, started=schedule.start, time_limit=deadline - schedule.start)
        recover: Any = fit_worst_case(training, inner).map
        return worst_errors(recover, training, inner)

    if held >= box.left - box.sampled:
        raise InputError(f"holdout={held} leaves none of the budget for the search")
    budget = box.solves + box.left
    box.search(errors_of, _ROUNDS, held, deadline)
    count = len(box.fields)
    searched = box.solves
    points = uniform(box.bounds, held, box.rng)
    finished = box.solve(points, schedule.held_out_deadline(), LEAST_HELD_OUT)
    is_held_out = np.arange(len(box.fields)) >= count
    reduced = from_snapshots(np.array(box.fields), setup, settings, unseen=is_held_out)
    whole = replace(reduced.training, parameters=box.points)
    training, held_out = map(whole.of_rows, np.split(np.arange(len(whole)), [count]))

    caveats = []
    if len(box.failed):
        place = in_words(box.names, box.failed[0])
        caveats.append(f"{len(box.failed)} solves failed and were left out, the first at {place}")
    if box.out_of_time:
        caveats.append(
            f"{schedule.words} cut the search short, with {box.solves} of the budget of {budget} "
            "solves spent. The box may hold larger errors than it found; allow more time"
        )
    caveats += schedule.caveats(held if finished else box.solves - searched, held)
    return replace(
        reduced,
        training=training,
        held_out=held_out if len(held_out) else None,
        details={"solves": box.solves, "parameter_names": box.names},
        caveats=(*reduced.caveats, *caveats),
    )


def audit_black_box(box: BlackBox, errors_of: Callable[[Array], Array], suspects: Array) -> Audit:
    """Search for the largest of `errors_of(fields)`, beginning at the parameters `suspects`."""
    known: list[float] = []

    def errors(fields: list[Array]) -> Array:
        if len(fields) > len(known):
            known.extend(errors_of(np.array(fields[len(known) :])))
        return np.array(known)

    box.solve(suspects)
    box.search(errors, 4 * _ROUNDS)
    worst = int(errors(box.fields).argmax())
    return Audit(float(known[worst]), box.points[worst], len(known))


def _names(problem: Any, count: int) -> tuple[str, ...]:
    """The problem's `names`, if they are one for each parameter. They may be something else's."""
    try:
        return parameter_names(getattr(problem, "names", ()), count)
    except (InputError, TypeError):
        return parameter_names((), count)
