"""How many sensors are needed, and what each is worth, on snapshots that training never saw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxrecover._checks import Array, one_of, positive_number
from cvxrecover._text import table
from cvxrecover._threads import one_thread
from cvxrecover.errors import InputError, warn
from cvxrecover.methods.mean_square import MeanSquare
from cvxrecover.methods.worst_case import WorstCase
from cvxrecover.placement.feasibility import Impossible
from cvxrecover.placement.placing import Placer
from cvxrecover.sensors.functionals import Sensors
from cvxrecover.sensors.noise import as_noise
from cvxrecover.spaces.reduction import as_snapshots, read_blocks
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import Splitter, as_groups, check_holdout
from cvxrecover.validation.evaluation import Evaluation

_MOST_POINTS = 12
LEAST_SNAPSHOTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class SensorStudy:
    """What `study_sensors` returns. Each error is measured on the same held-out snapshots.

    `curve[k]` is for k sensors, placed and trained without those snapshots, and `needed` is the
    smallest k found whose largest error is within `target`. `sensors` are placed with all
    snapshots, so their `errors`, and `without[name]` for the loss of one, may be a little low.
    `norm` names the norm of the errors, such as "L² norm".
    """

    sensors: Sensors
    curve: dict[int, Evaluation]
    target: float | None
    needed: int | None
    errors: Evaluation
    without: dict[str, Evaluation]
    norm: str

    def summary(self) -> dict[str, Any]:
        """The figures as plain dictionaries and lists."""

        def figures(errors: Evaluation) -> dict[str, float]:
            return {"max_error": errors.max_error, "rms_error": errors.rms_error}

        return {
            "held_out": len(self.errors.errors),
            "norm": self.norm,
            "target": self.target,
            "needed": self.needed,
            "curve": [{"count": count, **figures(e)} for count, e in self.curve.items()],
            **figures(self.errors),
            "without": [{"name": name, **figures(e)} for name, e in self.without.items()],
        }

    def __str__(self) -> str:
        def rows(first: str, errors: dict[Any, Evaluation]) -> str:
            figures = ([key, e.max_error, e.rms_error] for key, e in errors.items())
            return table([first, "largest error", "rms error"], figures)

        lines = [
            f"Error against sensor count, estimated on {len(self.errors.errors)} snapshots that "
            "had no part in placement or training:",
            rows("sensors", self.curve),
            f"All errors are in the {self.norm}.",
        ]
        if self.target is not None:
            answer = f"takes {self.needed} sensors" if self.needed else "was not reached"
            lines.append(f"A largest error of {self.target:g} {answer}.")
        losses = dict(sorted(self.without.items(), key=lambda item: -item[1].rms_error))
        lines += [
            f"\nLosing one of the {len(self.sensors)} sensors, on the same snapshots (held out "
            "of training only):",
            rows("lost", {"(none)": self.errors} | losses),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"SensorStudy({len(self.sensors)} sensors, {len(self.curve)} counts tried)"


def study_sensors(
    snapshots: Any,
    count: int,
    product: Any = None,
    noise: Any = None,
    *,
    target: float | None = None,
    holdout: float = 0.25,
    split: str = "random",
    groups: Any = None,
    seed: int = 0,
    **options: Any,
) -> SensorStudy:
    """`place_sensors`, with the held-out error for counts up to `count` and for each sensor lost.

    Errors are those of the mean-square map, or of the worst-case map if that is the `method`, with
    noise simulated. The curve leaves out counts that the constraints do not allow.

    Args:
        target: A largest error, in the norm of `product`. Only as many sensors as it needs are
            then placed, up to `count`.
        holdout: The share or the number of snapshots on which errors are measured.
        split: "random", or "block" to hold out the end of a time series.
        groups: A label for each snapshot; each group is then held out whole or not at all.
        seed: For the split and the noise.
        options: Those of `place_sensors`.
    """
    snapshots = as_snapshots(snapshots)
    if snapshots.shape[0] < LEAST_SNAPSHOTS:
        raise InputError(f"too few snapshots to hold some out: {LEAST_SNAPSHOTS} are needed")
    target = None if target is None else positive_number(target, "target")
    check_holdout(holdout)
    if groups is None:
        one_of(split, "split", ("random", "block"))
    elif split == "block":
        raise InputError("give groups or split='block', not both")
    elif split not in ("random", "group"):
        warn(f"split={split!r} has no effect: with groups, whole groups are held out")
    Settings(seed=seed).checked()
    labels = None if groups is None else as_groups(groups, snapshots.shape[0])
    splitter = Splitter(snapshots.shape[0], split if groups is None else "group", labels)
    known, held = splitter.holdout(holdout, seed)
    placer = Placer.checked(snapshots, count, product, noise, exactly=target is None, **options)
    if seed and split == "block" and not placer.candidate_data.noise.any():
        warn("the seed has no effect: a split by block is not random, and there is no noise")
    trial = _Trial(snapshots, placer, known, held, seed)

    curve, sets = _curve(trial, count, target)
    needed = min((k for k, e in curve.items() if target and e.max_error <= target), default=None)
    if target is not None and needed is None:
        warn(
            f"the target {target:g} is not reached: with {max(curve)} sensors the largest "
            f"held-out error is {curve[max(curve)].max_error:.4g}"
        )
    chosen = placer.choose(count if target is None else needed or max(curve))
    (readings,) = trial.readings([chosen])
    if needed and trial.errors(chosen, readings).max_error > (target or 0):
        chosen = sets[needed]  # those that did reach it
        (readings,) = trial.readings([chosen])
    placer.warn_of(chosen)
    sensors = placer.sensors(chosen)
    placer.tell("losing each sensor in turn")
    without = {
        name: trial.errors(chosen, readings, lost) for lost, name in enumerate(sensors.names)
    }
    errors = trial.errors(chosen, readings)
    return SensorStudy(sensors, curve, target, needed, errors, without, placer.candidate_data.norm)


@dataclass(frozen=True, eq=False)
class _Trial:
    """Maps trained on the snapshots `known`, and measured on those `held` out."""

    snapshots: Any
    placer: Placer
    known: Array
    held: Array
    seed: int

    def readings(self, sets: list[Array]) -> list[Array]:
        """Each set's readings (J, m), in one pass over the snapshots themselves."""
        every = np.unique(np.concatenate(sets))
        sensors = self.placer.sensors(every)
        readings = np.vstack([sensors.measure(block) for block in read_blocks(self.snapshots)])
        return [readings[:, np.searchsorted(every, chosen)] for chosen in sets]

    def errors(self, chosen: Array, readings: Array, lost: int | None = None) -> Evaluation:
        candidate_data, kept = (
            self.placer.candidate_data,
            np.flatnonzero(np.arange(len(chosen)) != lost),
        )
        noise = as_noise(candidate_data.noise[chosen], np.ones(len(chosen)))
        whole = ReducedData(
            readings, candidate_data.coordinates, candidate_data.projection_errors, np.zeros(1)
        )
        # The noise is drawn before a sensor is lost, so that the others keep theirs.
        rng = np.random.default_rng(self.seed)
        held = whole.of_rows(self.held).with_noise(noise, rng).of_sensors(kept)
        known, kind = whole.of_rows(self.known).of_sensors(kept), "estimated on held-out snapshots"
        if not len(kept):
            return Evaluation(held.errors(lambda none: known.coordinates.mean(axis=0)), kind)
        settings = Settings(
            noise=as_noise(candidate_data.noise[chosen[kept]], np.ones(len(kept)))
        ).inner()
        method = WorstCase() if self.placer.method == "worst-case" else MeanSquare()
        with one_thread():
            return Evaluation(held.errors(method.fit(known, settings).map), kind)


def _curve(
    trial: _Trial, most: int, target: float | None
) -> tuple[dict[int, Evaluation], dict[int, Array]]:
    """The errors and the sets for a ladder of counts. The step that passes the target is halved
    until it is one wide."""
    placer, curve, found = trial.placer.of_rows(trial.known), {}, {}
    least, most = max(1, placer.rules.fixed), min(most, len(placer.rules))
    refusals: list[Impossible] = []

    def placed(count: int) -> Array | None:
        try:
            return placer.choose(count, thorough=False)
        except Impossible as refusal:
            refusals.append(refusal)
            return None

    def measure(counts: list[int]) -> None:
        sets = [chosen for chosen in map(placed, counts) if chosen is not None]
        for chosen, readings in zip(sets, trial.readings(sets) if sets else (), strict=True):
            curve[len(chosen)], found[len(chosen)] = trial.errors(chosen, readings), chosen

    steps = np.linspace(0, 1, _MOST_POINTS) ** (1 if most - least < 2 * _MOST_POINTS else 1.5)
    tried = np.unique(np.round(least + (most - least) * steps)).astype(int).tolist()
    measure(tried)
    if not curve:
        raise refusals[-1]
    while target is not None:
        # Short of the target, look for the largest count that the constraints allow.
        enough = [count for count, errors in curve.items() if errors.max_error <= target]
        high = min(enough or [count for count in tried if count > max(curve)] or [most + 1])
        low = max((count for count in tried if count < high), default=high - 1)
        if high - low == 1:
            break
        tried.append((low + high) // 2)
        measure(tried[-1:])
    return dict(sorted(curve.items())), found
