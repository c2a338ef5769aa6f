"""`method="auto"`: choose among the affine maps by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.methods.base import MINIMAX_OPTIONS, RANK_OPTIONS, FitResult, Method
from cvxrecover.methods.mean_square import MeanSquare, Regression
from cvxrecover.methods.minimax import certify, fit_minimax, perturbation_of, worst_errors
from cvxrecover.methods.one_space import NestedSpaces
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap
from cvxrecover.training.settings import Settings
from cvxrecover.validation.calibration import Calibration
from cvxrecover.validation.cross_validation import Folds, cvar
from cvxrecover.validation.instability import Instability

_RIDGES = (0.0, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.2, 0.4, 0.8)
_POWERS = (4.0, 8.0, 16.0)
# A later, less simple candidate must beat an earlier one by more than this factor.
_TIE = 1.01


class ComparisonRow(TypedDict):
    """One map's errors. `tail_error` is the mean of the largest 5% of its held-out errors."""

    method: str
    tail_error: float
    max_error: float
    training_error: float
    chosen: bool


@dataclass(frozen=True)
class Auto(Method):
    """Compares ridge shrinkage, the p-norms, worst-case and one-space by their CVaR."""

    name = "auto"
    description = "the best affine map, by cross-validation"
    searches = True
    takes_model_error = True

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        # The worst-case map is always solved, since its lower bound holds for every candidate.
        minimax = fit_minimax(data, settings)
        if len(data) < 3 or minimax.certificate is None:
            return minimax
        contest = _Contest(data, settings)
        ridges = [contest.regression(MeanSquare(ridge=ridge)) for ridge in _RIDGES]
        best_ridge = contest.choice(ridges)
        ridge = _RIDGES[ridges.index(best_ridge)]
        powers = [contest.regression(MeanSquare(power, ridge)) for power in _POWERS]
        worst_case = contest.worst_case(minimax.affine_map)
        one_spaces = contest.one_spaces()
        candidates = [*ridges, *powers, worst_case, *one_spaces]
        chosen = contest.choice(candidates)

        shown = [ridges[0], best_ridge, *powers, worst_case]
        if one_spaces:
            shown.append(contest.choice(one_spaces))
        comparison = tuple(
            contest.row(candidate, chosen=candidate is chosen)
            for candidate in dict.fromkeys([*shown, chosen])
        )
        certificate = minimax.certificate
        if chosen is not worst_case:
            remark = f"it is not the worst-case map, which reaches {certificate.upper:.4g}"
            note = f"{certificate.note}; {remark}" if certificate.note else remark
            certificate = replace(certify(chosen.map, data, settings, certificate), note=note)
        return FitResult(
            chosen.map,
            chosen.label,
            certificate,
            {"comparison": comparison},
            contest.calibration(candidates, chosen),
            minimax.caveats,
        )

    def used_options(self, sensors_known: bool) -> frozenset[str]:
        options = MINIMAX_OPTIONS | RANK_OPTIONS
        return options | {"basis"} if sensors_known else options


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A map of the whole training set, the same kind of map for each fold, and their errors."""

    label: str
    map: AffineMap
    fold_maps: Sequence[AffineMap]
    errors: Array


class _Contest:
    """Trains candidates on the same folds, and compares them."""

    def __init__(self, data: ReducedData, settings: Settings) -> None:
        self._data = data
        self._settings = settings
        self._folds = Folds.of(data, settings)
        self._instability = Instability(list(self._folds), settings)
        self._perturbation = perturbation_of(data, settings)
        self._training_sets = [data, *(fold.training for fold in self._folds)]
        self._regressions = [Regression(part, settings) for part in self._training_sets]

    def regression(self, method: MeanSquare) -> _Candidate:
        maps = [regression.map(method.power, method.ridge) for regression in self._regressions]
        return self._candidate(method.label, maps[0], maps[1:])

    def worst_case(self, final: AffineMap) -> _Candidate:
        inner = self._settings.inner()
        fold_maps = [fit_minimax(part, inner).affine_map for part in self._training_sets[1:]]
        return self._candidate("worst-case", final, fold_maps)

    def one_spaces(self) -> list[_Candidate]:
        """One candidate for each dimension; none if only readings are known."""
        if self._data.functionals is None:
            return []
        spaces = [NestedSpaces(part, self._settings) for part in self._training_sets]
        dimensions = spaces[0].dimensions_to_try
        by_set = [nested.maps(dimensions) for nested in spaces]
        return [
            self._candidate(f"one-space, n = {dimension}", final, fold_maps)
            for dimension, final, *fold_maps in zip(dimensions, *by_set, strict=True)
        ]

    def choice(self, candidates: list[_Candidate], rows: Array | slice = slice(None)) -> _Candidate:
        """The first, so the simplest, whose CVaR on the held-out `rows` is as good as any."""
        scores = np.array([cvar(candidate.errors[rows]) for candidate in candidates])
        good_enough = scores <= _TIE * scores.min() + self._data.rounding
        return candidates[int(good_enough.argmax())]

    def row(self, candidate: _Candidate, chosen: bool) -> ComparisonRow:
        return ComparisonRow(
            method=candidate.label,
            tail_error=cvar(candidate.errors),
            max_error=float(candidate.errors.max()),
            training_error=float(worst_errors(candidate.map, self._data, self._settings).max()),
            chosen=chosen,
        )

    def calibration(self, candidates: list[_Candidate], chosen: _Candidate) -> Calibration:
        """Each fold's errors under the candidate that the other snapshots would have chosen.

        The winner's own errors would be too small, since it won by them.
        """
        snapshot_of_error = np.concatenate([fold.rows for fold in self._folds])
        folds = self._folds.rounds[0]
        fold_maps = []
        for number, fold in enumerate(folds):
            others = ~np.isin(snapshot_of_error, fold.rows)
            winner = self.choice(candidates, others if others.any() else slice(None))
            fold_maps.append(winner.fold_maps[number])
        return Calibration.of_folds(folds, fold_maps, chosen.map, self._settings)

    def _candidate(
        self, label: str, final: AffineMap, fold_maps: Sequence[AffineMap]
    ) -> _Candidate:
        self._settings.tell(f"cross-validating {label}")
        errors = self._instability.errors(final, fold_maps)
        errors = errors + self._perturbation.model_error_term(final.matrix)
        return _Candidate(label, final, fold_maps, errors)
