"""Worst-case: the affine map whose largest error is least, with its certificate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cvxrecover._checks import positive_number
from cvxrecover.errors import InputError
from cvxrecover.methods.base import MINIMAX_OPTIONS, RANK_OPTIONS, FitResult, Line, Method
from cvxrecover.methods.minimax import fit_minimax
from cvxrecover.methods.worst_case_search import search_box
from cvxrecover.parametric.system import in_words, parameter_names
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings


@dataclass(frozen=True)
class WorstCase(Method):
    """Over the snapshots, or over the whole box of a system. `max_gain` bounds the map's gain."""

    name = "worst-case"
    description = "the least largest error, with a certificate"
    searches = True
    takes_model_error = True
    slow = True

    max_gain: float | None = None

    def __post_init__(self) -> None:
        if self.max_gain is not None:
            positive_number(self.max_gain, "max_gain")

    @property
    def gain_limit(self) -> float | None:
        return self.max_gain

    def fit(self, data: ReducedData, settings: Settings) -> FitResult:
        return fit_minimax(data, settings, self.max_gain)

    def train(self, data: ReducedData, settings: Settings) -> tuple[ReducedData, FitResult]:
        # A loaded model may lack its coefficient functions, and then has only the points it kept.
        if data.reduced_model is not None and data.reduced_model.known:
            return search_box(data, settings, self.max_gain)
        return data, self.fit(data, settings)

    def used_options(self, sensors_known: bool) -> frozenset[str]:
        return MINIMAX_OPTIONS | RANK_OPTIONS

    def check(self, settings: Settings) -> None:
        if self.max_gain is not None and settings.perturbed:
            raise InputError(
                "max_gain and noise or model_error each limit noise amplification; give one only"
            )

    @classmethod
    def summary_lines(cls, details: Mapping[str, Any]) -> list[Line]:
        lines = []
        if "worst_parameters" in details:
            worst = details["worst_parameters"]
            names = parameter_names(details.get("parameter_names", ()), len(worst))
            lines.append(("Worst found at", in_words(names, worst)))
        if "confirmed_error" in details:
            error = details["confirmed_error"]
            lines.append(("Confirmed", f"a full solve there gives an error of {error:.6g}"))
        return lines
