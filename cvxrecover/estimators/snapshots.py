"""Training on snapshots that the user brings."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from cvxrecover._checks import Array
from cvxrecover.estimators.model import FittedModel
from cvxrecover.methods.base import Method
from cvxrecover.spaces.snapshots import SnapshotsLike, as_snapshots
from cvxrecover.training.data import ReducedData
from cvxrecover.training.recorded import mismatch_warnings, with_recorded
from cvxrecover.training.settings import Settings
from cvxrecover.training.sources import Setup, from_snapshots
from cvxrecover.training.splits import Splitter


def train_on_snapshots(
    snapshots: SnapshotsLike,
    setup: Setup,
    method: Method,
    settings: Settings,
    with_noise: Callable[[ReducedData], Settings],
    *,
    recorded: Array | None,
    names: Sequence[str],
    groups: Array | None,
    holdout: float | None,
) -> FittedModel:
    """Split, reduce and train.

    Args:
        with_noise: Gives the settings with their noise, which may depend on the readings.
        recorded: (J, m), readings that take the place of those that the sensors would give.
        names: The sensors' names, for warnings.
        groups: (J,), the number of each snapshot's group.
        holdout: The fraction or the number of snapshots to keep out of training.
    """
    # The split comes first, since a basis that has to be cut must not see the held-out rows.
    splitter = Splitter(as_snapshots(snapshots).shape[0], settings.split, groups)
    if holdout is None:
        unseen_rows = splitter.unseen(settings.seed)
    else:
        training_rows, unseen_rows = splitter.holdout(holdout, settings.seed)
    source = from_snapshots(snapshots, setup, settings, unseen_rows)

    measured = source.training.readings
    data = replace(source.training, groups=groups)
    relies_on_sensors = method.needs_sensors or settings.model_error > 0
    if recorded is not None:
        data = with_recorded(data, recorded, keep_sensors=relies_on_sensors)
    source = replace(source, training=data)
    if holdout is not None:
        source = source.split(training_rows, unseen_rows)

    settings = with_noise(source.training)
    if recorded is not None and setup.sensors is not None:
        caveats = mismatch_warnings(recorded, measured, names, settings.noise, relies_on_sensors)
        source = replace(source, caveats=tuple(caveats))
    return FittedModel.of(source, method, settings)
