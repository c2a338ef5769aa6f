"""One placement problem: its checked input, its reduced snapshots, and each method's search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np

from cvxrecover._checks import Array, one_of, whole_number
from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.layout import Layout, LayoutLike
from cvxrecover.placement import greedy, worst_case
from cvxrecover.placement.candidate_data import CandidateData
from cvxrecover.placement.candidates import Candidates
from cvxrecover.placement.constraint_options import ConstraintOptions
from cvxrecover.placement.constraints import Constraints
from cvxrecover.placement.exchange import all_sets, exchange
from cvxrecover.placement.feasibility import feasible_set, with_fewer_repeats
from cvxrecover.placement.posterior import Moments
from cvxrecover.placement.twins import repeats, twin_labels
from cvxrecover.sensors.functionals import Sensors, SensorsLike
from cvxrecover.sensors.noise import NoiseLike
from cvxrecover.spaces.product import Product, ProductLike, as_product
from cvxrecover.spaces.snapshots import SnapshotRows

PlacementMethod: TypeAlias = Literal["mean-square", "worst-case", "qr", "inf-sup"]

_GREEDY_METHODS = ("qr", "inf-sup")
_MOST_SENSORS = 1000


@dataclass(frozen=True)
class Effort:
    """How long a search goes on.

    Attributes:
        most_restarts: In each round of `exchange`.
        restarts_times_sensors: A limit on that product, since a larger set takes longer.
        branching_solves: The min-max problems of `worst_case.best_of`.
        swapping_solves: Those of `worst_case.improve`.
    """

    most_restarts: int
    restarts_times_sensors: int
    branching_solves: int
    swapping_solves: int

    def restarts(self, count: int) -> int:
        return min(self.restarts_times_sensors // count, self.most_restarts)


THOROUGH = Effort(
    most_restarts=40, restarts_times_sensors=500, branching_solves=200, swapping_solves=60
)
QUICK = Effort(most_restarts=4, restarts_times_sensors=30, branching_solves=20, swapping_solves=8)


@dataclass(frozen=True, eq=False)
class Placer:
    """Chooses sets of any size for one placement problem.

    Attributes:
        candidates: All that were given.
        rows: (c,), the rows of `candidates` that are installed or may be chosen. The constraints,
            the data and every set number these from 0.
        tell: Reports progress.
    """

    candidates: Candidates
    rows: Array
    constraints: Constraints
    data: CandidateData
    product: Product
    method: str
    modes: int | None
    tell: Callable[[str], None]

    @classmethod
    def checked(
        cls,
        snapshots: SnapshotRows,
        count: int,
        product: ProductLike,
        noise: NoiseLike,
        *,
        method: str,
        modes: int | None,
        candidates: SensorsLike | None,
        layout: LayoutLike | None,
        installed: SensorsLike | None,
        options: ConstraintOptions,
        progress: Callable[[str], None] | None,
        fewer_will_do: bool = False,
    ) -> "Placer":
        """From the arguments of `place_sensors`. They are checked before the snapshots are read.

        If `fewer_will_do`, `count` is only the most sensors that will be asked for.
        """
        if whole_number(count, "the number of sensors") > _MOST_SENSORS:
            raise InputError(f"{count} sensors are asked for, and the limit is {_MOST_SENSORS}")
        one_of(method, "placement method", get_args(PlacementMethod))
        if modes is not None:
            if method not in _GREEDY_METHODS:
                raise InputError(f"modes is an option of qr and inf-sup, not of {method}")
            modes = whole_number(modes, "modes")
        size = snapshots.shape[1]
        product = as_product(product, size, layout)
        given = Candidates.of(candidates, installed, Layout.of(layout, size))
        levels, fractions = given.noise_by_row(noise)
        rows = options.usable_rows(given)
        constraints = options.constraints(given).of_candidates(rows)

        if count < given.installed:
            raise InputError(
                f"{given.installed} sensors are installed, more than the {count} asked for; "
                "that number includes them"
            )
        if len(rows) < (1 if fewer_will_do else count):
            raise _too_few_candidates(count, len(rows), options, by_default=candidates is None)
        if not fewer_will_do:
            feasible_set(constraints, count)  # only for its refusal
        if count == given.installed:
            warn(
                f"no sensor is placed, so the options for new ones have no effect: the {count} "
                "asked for include those installed; ask for more"
            )

        tell = progress or (lambda text: None)
        tell("reducing the snapshots")
        matrix = given.matrix[rows]
        data = CandidateData.of(snapshots, product, matrix, levels[rows], fractions[rows])
        return cls(given, rows, constraints, data, product, method, modes, tell)

    def of_snapshots(self, rows: Array) -> "Placer":
        """The same problem, with only the snapshots that have these numbers."""
        return replace(self, data=self.data.of_rows(rows))

    def choose(self, count: int, effort: Effort = THOROUGH) -> Array:
        """A set of `count` that keeps the constraints, the most useful new sensor first.

        Raises:
            NoFeasibleSet: If there is none.
        """
        self.tell(f"placing {count} sensors")
        with one_thread():
            chosen = self._search(self.constraints, count, effort)
            # Twins are rare, so all candidates are compared only once some have been chosen.
            if self._repeats(chosen):
                found = with_fewer_repeats(self.constraints, self._all_twin_labels, chosen)
                if found is not None:
                    stricter, feasible = found
                    chosen = self._search(stricter, count, effort, feasible)
            if self.method not in _GREEDY_METHODS:
                chosen = self._by_usefulness(chosen)
        assert len(set(chosen)) == count and self.constraints.allow(chosen)
        return chosen

    def warn_of(self, chosen: Array) -> None:
        """Warn of sensors in the final choice that add nothing, and of `modes` without effect."""
        count = len(chosen)
        useless = self._repeats(chosen)
        if useless:
            warn(
                f"{useless} of the {count} sensors add nothing: on these snapshots each is "
                "constant or reads the same as another, up to a factor and a constant, and no "
                "other candidates were found that keep the constraints. Ask for "
                f"{count - useless}, offer more candidates or snapshots, or give the noise"
            )
        most_modes = self._moments.rank
        cause = f"the snapshots have only {most_modes} modes"
        if self.method == "inf-sup" and count < most_modes:
            most_modes = count
            cause = "inf-sup takes at most one mode for each sensor"
        if self.modes is not None and self.modes > most_modes:
            warn(f"modes={self.modes} has no effect beyond {most_modes}: {cause}")

    def sensors(self, chosen: Array) -> Sensors:
        """The set with its names, positions and noise."""
        return self.candidates.sensors(self.rows[chosen], self.data.noise[chosen])

    def _search(
        self, constraints: Constraints, count: int, effort: Effort, feasible: Array | None = None
    ) -> Array:
        """The method's set under these `constraints`. `feasible` is any set known to keep them."""
        installed = np.arange(constraints.installed)

        def any_set() -> Array:
            return feasible_set(constraints, count) if feasible is None else feasible

        if self.method in _GREEDY_METHODS:
            chosen = greedy.grow(constraints, installed, count, self._greedy_score(count))
            if chosen is None:
                chosen = exchange(self._moments, constraints, any_set())
                warn(
                    f"the constraints lead {self.method} into a dead end, so these sensors "
                    "minimise the mean-square error instead"
                )
            return chosen

        sets = all_sets(constraints, count, rank=self.data.coordinates.shape[1])
        if sets is not None:
            if not len(sets):
                return any_set()  # which says why there is none
            return self._best_of(sets, constraints, effort)

        start = greedy.grow(constraints, installed, count, greedy.PivotedQR(self._moments, count))
        if start is None:
            start = any_set()
        chosen = exchange(self._moments, constraints, start, effort.restarts(count))
        if self.method == "worst-case":
            data = self._data_for_new_states
            chosen = worst_case.improve(data, constraints, chosen, effort.swapping_solves)
        return chosen

    def _best_of(self, sets: Array, constraints: Constraints, effort: Effort) -> Array:
        """The best of all `sets` (k, m).

        Among so few, one seldom looks good by chance. So `for_new_states` is left out.
        """
        if self.method == "worst-case":
            return worst_case.best_of(self.data, sets, effort.branching_solves)
        moments = replace(self._moments, error_variances=self.data.error_variances)
        best = sets[moments.squared_errors(sets).argmin()]
        # Where errors are down to rounding, only `exchange` can tell the sets apart.
        return exchange(moments, constraints, best)

    def _greedy_score(self, count: int) -> greedy.Score:
        if self.method == "qr":
            return greedy.PivotedQR(self._moments, self.modes or count)
        matrix = self.candidates.matrix[self.rows]
        return greedy.InfSup(matrix, self.product, self._moments, self.modes or (count + 1) // 2)

    def _by_usefulness(self, chosen: Array) -> Array:
        """The set, in the order in which each new sensor lowers the error most."""
        count = len(chosen)
        installed = self.constraints.installed
        gain = greedy.error_gain(self._moments.of_candidates(chosen))
        order = greedy.grow(Constraints.none(count, installed), np.arange(installed), count, gain)
        assert order is not None
        return chosen[order]

    def _repeats(self, chosen: Array) -> int:
        """How many of the new sensors add nothing to the others."""
        return int(repeats(self._twin_labels(chosen), self.constraints.installed))

    def _twin_labels(self, kept: Array | slice) -> Array:
        is_noisy = self.data.noise[kept] > 0
        return twin_labels(self._moments.responses[kept], self.data.storage_errors[kept], is_noisy)

    @cached_property
    def _all_twin_labels(self) -> Array:
        return self._twin_labels(slice(None))

    @cached_property
    def _data_for_new_states(self) -> CandidateData:
        return self.data.for_new_states()

    @cached_property
    def _moments(self) -> Moments:
        return self._data_for_new_states.moments()


def _too_few_candidates(
    count: int, usable: int, options: ConstraintOptions, by_default: bool
) -> InputError:
    """The refusal of `count` sensors. `by_default` says that the candidates are the n values."""
    asked = f"{count} sensors are asked for"
    if options.regions_given:
        regions = " and ".join(options.regions_given)
        return InputError(f"{asked}, but the {regions} regions leave only {usable} candidates")
    reason = f"{asked}, but there are only {usable} candidates"
    if by_default:
        return InputError(f"{reason}; each snapshot must be a row", code="snapshots")
    return InputError(reason)
