"""How much a map amplifies noise."""

from dataclasses import dataclass

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, Map


@dataclass(frozen=True)
class Sensitivity:
    """A change of Euclidean length 1 in the readings moves the field by at most `gain`.

    Independent noise of standard deviation `doubling_noise` on every sensor doubles the
    root-mean-square training error. So does noise of `doubling_share` times each sensor's
    root-mean-square reading. For a nonlinear map all three are estimates, from its slopes at a few
    training states.
    """

    gain: float
    doubling_noise: float
    doubling_share: float


def sensitivity(recover: Map, training: ReducedData, rms_error: float) -> Sensitivity:
    slopes = _slopes(recover, training.readings)
    energy = (slopes**2).sum(axis=2).mean(axis=0)
    # Noise adds its variance to the squared error, which doubles at three times its own.
    added = 3 * max(rms_error, training.reduced_error, training.rounding) ** 2
    typical = np.mean(training.readings**2, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.sqrt(added / np.array([energy.sum(), energy @ typical]))
    return Sensitivity(float(np.linalg.norm(slopes, 2, axis=(1, 2)).max()), *map(float, levels))


def _slopes(recover: Map, readings: Array) -> Array:
    """Jacobians (k, m, r) at a few of the readings."""
    if isinstance(recover, AffineMap):
        return recover.matrix[None]
    steps = 1e-6 * readings.std(axis=0) + 1e-11 * abs(readings).max(axis=0) + 1e-150
    return np.array(
        [
            (recover(y + np.diag(steps)) - recover(y[None])) / steps[:, None]
            for y in readings[:: 1 + len(readings) // 3]
        ]
    )
