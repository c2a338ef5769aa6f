"""The errors of sets of sensors on held-out snapshots, and their curve against the set's size."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover._threads import one_thread
from cvxrecover.methods.mean_square import MeanSquare
from cvxrecover.methods.worst_case import WorstCase
from cvxrecover.placement.feasibility import NoFeasibleSet
from cvxrecover.placement.placer import QUICK, Placer
from cvxrecover.sensors.noise import Noise, as_noise
from cvxrecover.spaces.snapshots import SnapshotRows, read_blocks
from cvxrecover.training.settings import Settings
from cvxrecover.validation.evaluation import Evaluation

# The curve starts with at most so many counts.
_FIRST_COUNTS = 12
_KIND = "estimated on held-out snapshots"


@dataclass(frozen=True, eq=False)
class HeldOutTest:
    """Trains maps on the snapshots `training_rows`, and measures them on `held_out_rows`.

    `placer` knows all snapshots. `seed` draws the noise on the held-out readings.
    """

    snapshots: SnapshotRows
    placer: Placer
    training_rows: Array
    held_out_rows: Array
    seed: int

    def readings(self, sets: list[Array]) -> list[Array]:
        """Each set's readings (J, m), in one pass over the snapshots themselves."""
        used = np.unique(np.concatenate(sets))
        sensors = self.placer.sensors(used)
        readings = np.vstack([sensors.measure(block) for block in read_blocks(self.snapshots)])
        return [readings[:, np.searchsorted(used, chosen)] for chosen in sets]

    def errors(self, chosen: Array, readings: Array, lost: int | None = None) -> Evaluation:
        """The errors of the set `chosen` with these `readings`, less its sensor number `lost`."""
        kept = np.arange(len(chosen))
        if lost is not None:
            kept = np.delete(kept, lost)
        data = self.placer.data.with_readings(readings)
        training = data.of_rows(self.training_rows).of_sensors(kept)
        # The noise is drawn before a sensor is lost, so that the others keep theirs.
        rng = np.random.default_rng(self.seed)
        held_out = data.of_rows(self.held_out_rows).with_noise(self._noise(chosen), rng)
        held_out = held_out.of_sensors(kept)

        if not len(kept):
            mean = training.coordinates.mean(axis=0)
            return Evaluation(held_out.errors(lambda no_readings: mean), _KIND)
        settings = Settings(noise=self._noise(chosen[kept])).inner()
        method = WorstCase() if self.placer.method == "worst-case" else MeanSquare()
        with one_thread():
            return Evaluation(held_out.errors(method.fit(training, settings).map), _KIND)

    def _noise(self, chosen: Array) -> Noise | None:
        return as_noise(self.placer.data.noise[chosen], typical=np.ones(len(chosen)))


class ErrorCurve:
    """The held-out errors against the number of sensors, each placed without those snapshots.

    It is measured when it is made: at about a dozen counts up to `most`, and then by bisection
    for the least count whose largest error is within `target`.

    Attributes:
        errors: By the number of sensors. Counts that the constraints do not allow are left out.
        sets: The set that has those errors.

    Raises:
        NoFeasibleSet: If the constraints allow none of the first counts.
    """

    def __init__(self, test: HeldOutTest, most: int, target: float | None) -> None:
        self.errors: dict[int, Evaluation] = {}
        self.sets: dict[int, Array] = {}
        self._test = test
        self._target = target
        self._placer = test.placer.of_snapshots(test.training_rows)
        self._tried: list[int] = []
        self._refusals: list[NoFeasibleSet] = []

        constraints = self._placer.constraints
        least = max(1, constraints.installed)
        most = min(most, constraints.candidate_count)
        self._measure(_first_counts(least, most))
        if not self.errors:
            raise self._refusals[-1]
        if target is not None:
            self._bisect()
        self.errors = dict(sorted(self.errors.items()))

    @property
    def needed(self) -> int | None:
        """The least count found whose largest error is within the target, if there is one."""
        if self._target is None:
            return None
        enough = [count for count, found in self.errors.items() if found.max_error <= self._target]
        return min(enough, default=None)

    def _bisect(self) -> None:
        """Halve the step in which the target is reached, until it is one sensor wide."""
        while True:
            high = self.needed
            if high is None:
                # Short of the target, look for the largest count that the constraints allow.
                refused = [count for count in self._tried if count > max(self.errors)]
                if not refused:
                    return
                high = min(refused)
            low = max((count for count in self._tried if count < high), default=None)
            if low is None or high - low == 1:
                return
            self._measure([(low + high) // 2])

    def _measure(self, counts: list[int]) -> None:
        self._tried += counts
        sets = []
        for count in counts:
            try:
                sets.append(self._placer.choose(count, QUICK))
            except NoFeasibleSet as refusal:
                self._refusals.append(refusal)
        if not sets:
            return
        for chosen, readings in zip(sets, self._test.readings(sets), strict=True):
            self.sets[len(chosen)] = chosen
            self.errors[len(chosen)] = self._test.errors(chosen, readings)


def _first_counts(least: int, most: int) -> list[int]:
    """Counts from `least` to `most`, both included."""
    fractions = np.linspace(0, 1, _FIRST_COUNTS)
    if most - least >= 2 * _FIRST_COUNTS:
        fractions **= 1.5  # closer together at small counts, where the error falls fastest
    counts = np.round(least + (most - least) * fractions)
    return np.unique(counts).astype(int).tolist()
