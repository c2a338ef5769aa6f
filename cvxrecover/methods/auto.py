"""`method="auto"`: choose among the affine maps by cross-validation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.methods.mean_square import Regression, method_label
from cvxrecover.methods.one_space import NestedSpaces
from cvxrecover.methods.worst_case import certify, fit_worst_case, perturbation_of, worst_errors
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, FitResult
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import Folds, cvar
from cvxrecover.validation.calibration import Calibration
from cvxrecover.validation.instability import Instability

_RIDGES = (0.0, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.2, 0.4, 0.8)
_POWERS = (4.0, 8.0, 16.0)


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A map of the whole training set, its twins for the folds, and their held-out errors."""

    label: str
    map: Any
    twins: list[Any]
    errors: Array

    @property
    def score(self) -> float:
        return cvar(self.errors)


def fit_auto(training: ReducedData, settings: Settings) -> FitResult:
    """Compare ridge shrinkage, the p-norm path, one-space and worst-case on the tail error."""
    certified = fit_worst_case(training, settings)
    if len(training) < 3 or certified.certificate is None:
        return certified
    folds, perturbation = Folds.of(training, settings), perturbation_of(training, settings)
    instability = Instability(list(folds), settings)

    def candidate(label: str, maps: list[Any]) -> _Candidate:
        settings.tell(f"cross-validating {label}")
        errors = instability.errors(maps[0], maps[1:]) + perturbation.addition(maps[0].matrix)
        return _Candidate(label, maps[0], maps[1:], errors)

    sets = [training, *(fold.training for fold in folds)]
    regressions = [Regression(part, settings) for part in sets]

    def regression(power: float, ridge: float) -> _Candidate:
        return candidate(method_label(power, ridge), [r.map(power, ridge) for r in regressions])

    ridges = [regression(2, ridge) for ridge in _RIDGES]
    shrunk = _choice(ridges, training)
    path = [regression(power, _RIDGES[ridges.index(shrunk)]) for power in _POWERS]
    quick = [fit_worst_case(part, settings.inner()).map for part in sets[1:]]
    worst = candidate("worst-case", [certified.map, *quick])
    spaces = []
    if training.functionals is not None:
        families = [NestedSpaces(part, settings) for part in sets]
        tried = families[0].tried
        for n, *maps in zip(tried, *(family.maps(tried) for family in families), strict=True):
            spaces.append(candidate(f"one-space, n = {n}", maps))

    everyone = [*ridges, *path, worst, *spaces]
    chosen = _choice(everyone, training)
    shown = [
        ridges[0],
        shrunk,
        *path,
        worst,
        *([_choice(spaces, training)] if spaces else []),
        chosen,
    ]
    comparison = tuple(
        {
            "method": row.label,
            "tail_error": row.score,
            "max_error": float(row.errors.max()),
            "training_error": float(worst_errors(row.map, training, settings).max()),
            "chosen": row is chosen,
        }
        for row in dict.fromkeys(shown)
    )
    certificate = certified.certificate
    if chosen is not worst:
        assert isinstance(chosen.map, AffineMap)
        note = f"it is not the worst-case map, which reaches {certificate.upper:.4g}"
        certificate = certify(chosen.map, training, settings, certificate)
        certificate = replace(
            certificate, note="; ".join(filter(None, [certified.certificate.note, note]))
        )
    calibration = _calibration(everyone, chosen.map, folds, training, settings)
    details = {"comparison": comparison}
    return FitResult(chosen.map, chosen.label, certificate, details, calibration, certified.caveats)


def _choice(
    candidates: list[_Candidate], training: ReducedData, rows: Any = slice(None)
) -> _Candidate:
    """The first candidate, so the simplest, that is within 1% of the least tail error."""
    scores = np.array([cvar(candidate.errors[rows]) for candidate in candidates])
    return candidates[int(np.argmax(scores <= 1.01 * scores.min() + training.rounding))]


def _calibration(
    candidates: list[_Candidate],
    final: AffineMap,
    folds: Folds,
    training: ReducedData,
    settings: Settings,
) -> Calibration:
    """Each fold's errors under the candidate that the other snapshots would have chosen."""
    snapshot = np.concatenate([fold.rows for fold in folds])
    trials = []
    for place, fold in enumerate(folds.rounds[0]):
        others = ~np.isin(snapshot, fold.rows)
        chosen = _choice(candidates, training, others if others.any() else slice(None))
        trials.append((chosen.twins[place], fold.held_out))
    fold_maps = [fold_map for fold_map, _ in trials]
    differences = Instability(folds.rounds[0], settings).differences(final, fold_maps)
    return Calibration.of(trials, settings.split, False, differences)
