"""Any problem with `solve(y)` and `bounds` as the source of snapshots, on a budget of solves."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array, real_array, whole_number
from cvxrecover.errors import InputError, SolverError
from cvxrecover.estimators.settings import Settings
from cvxrecover.estimators.sources import Reduced, Setup, from_snapshots
from cvxrecover.estimators.trained import Trained
from cvxrecover.estimators.training import Training
from cvxrecover.estimators.whole_box import Audit
from cvxrecover.estimators.worst_case import fit_worst_case, worst_errors
from cvxrecover.parametric.box import corners_and_interior, offspring, uniform, unseen
from cvxrecover.parametric.system import as_bounds

_ROUNDS = 10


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
        # One field tells the size, so that the other input can be checked before more is spent.
        for y in [self.bounds.mean(axis=0), *uniform(self.bounds, self.sampled, self.rng)]:
            self.solve(y[None])
            if self.fields:
                return
        raise InputError(f"the problem failed at all {len(self.failed)} parameters tried")

    def solve(self, points: Array) -> None:
        tried = np.vstack([self.points, self.failed])
        for y in points[unseen(points, tried)[: self.left]]:
            self.left -= 1
            try:
                field = real_array(self.problem.solve(y.copy()), "solve(y)").copy()
            except SolverError:
                field = np.full(1, np.nan)
            if not np.isfinite(field).all():
                self.failed = np.vstack([self.failed, y])
                continue
            if field.shape != (self.fields[0].shape if self.fields else (field.size,)):
                raise InputError(f"solve(y) must return vectors of one length, not {field.shape}")
            self.points = np.vstack([self.points, y])
            self.fields.append(field)

    def search(
        self, errors_of: Callable[[list[Array]], Array], rounds: int, spare: int = 0
    ) -> None:
        """Sample the box, then spend all but `spare` solves where `errors_of(fields)` is large."""
        self.solve(corners_and_interior(self.bounds, self.sampled, self.rng))
        for still in range(rounds, 0, -1):
            count = (self.left - spare) // still
            if count > 0:
                errors = errors_of(self.fields)
                self.solve(offspring(self.points, errors, self.bounds, count, self.rng)[0])


def train_on_black_box(
    box: BlackBox,
    setup: Setup,
    settle: Callable[[Training], Settings],
    settings: Settings,
    held: int,
) -> Trained:
    """Search the box and train on its solves. `settle` adds the noise to the settings."""
    reduced = from_black_box(box, setup, settle, settings, held)
    trained = Trained.of(reduced, settle(reduced.training))
    certificate = trained.fit.certificate
    if settings.method != "worst-case" or certificate is None:
        return trained
    errors = worst_errors(trained.affine, trained.training, trained.settings)
    found = {"largest_found": errors.max(), "worst_parameters": box.points[errors.argmax()]}
    certificate = replace(certificate, scope="found")
    fit = replace(trained.fit, certificate=certificate, details=found | trained.fit.details)
    return replace(trained, fit=fit)


def from_black_box(
    box: BlackBox,
    setup: Setup,
    settle: Callable[[Training], Settings],
    settings: Settings,
    held: int,
) -> Reduced:
    """Search against the worst-case map of the snapshots so far; `held` solves calibrate."""

    def errors_of(fields: list[Array]) -> Array:
        settings.tell(f"searching, {box.left} solves left")
        training = from_snapshots(np.array(fields), setup, settings.inner()).training
        inner = settle(training).inner()
        recover: Any = fit_worst_case(training, inner).map
        return worst_errors(recover, training, inner)

    if held >= box.left - box.sampled:
        raise InputError(f"holdout={held} leaves none of the budget for the search")
    box.search(errors_of, _ROUNDS, spare=held)
    count = len(box.fields)
    box.solve(uniform(box.bounds, held, box.rng))
    reduced = from_snapshots(np.array(box.fields), setup, settings)
    whole = replace(reduced.training, parameters=box.points)
    training, held_out = map(whole.of_rows, np.split(np.arange(len(whole)), [count]))
    failures = (
        f"{len(box.failed)} solves failed and were left out, the first at {box.failed[:1].tolist()}"
    )
    return replace(
        reduced,
        training=training,
        held_out=held_out if len(held_out) else None,
        details={"solves": len(whole) + len(box.failed)},
        caveats=(failures,) if len(box.failed) else (),
    )


def audit_black_box(box: BlackBox, errors_of: Callable[[Array], Array]) -> Audit:
    """Search for the largest of `errors_of(fields)`, which stays the same throughout."""
    known: list[float] = []

    def errors(fields: list[Array]) -> Array:
        if len(fields) > len(known):
            known.extend(errors_of(np.array(fields[len(known) :])))
        return np.array(known)

    box.search(errors, 4 * _ROUNDS)
    worst = int(errors(box.fields).argmax())
    return Audit(float(known[worst]), box.points[worst], len(known))
