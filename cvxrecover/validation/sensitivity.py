"""How much a map amplifies noise."""

from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import AffineMap, Map


@dataclass(frozen=True)
class Sensitivity:
    """How a recovery responds to noise on its readings; see `Recovery.sensitivity`.

    For a nonlinear map all three figures are estimates, from its slopes at three training states.

    Attributes:
        gain: A change of Euclidean length 1 in the readings moves the field by at most this.
        doubling_noise: Independent noise of this standard deviation on every sensor doubles the
            root-mean-square training error.
        doubling_share: So does noise of this fraction of each sensor's root-mean-square reading.
    """

    gain: float
    doubling_noise: float
    doubling_share: float


def sensitivity(recover: Map, data: ReducedData, rms_error: float) -> Sensitivity:
    """That of a map whose root-mean-square error on its training `data` is `rms_error`."""
    readings = data.readings
    steps = 1e-6 * readings.std(axis=0) + 1e-11 * abs(readings).max(axis=0) + 1e-150
    states = readings[:1] if isinstance(recover, AffineMap) else readings[:: 1 + len(data) // 3]
    jacobians = np.array([recover.jacobian(reading, steps) for reading in states])
    gain = np.linalg.norm(jacobians, 2, axis=(1, 2)).max()

    # Noise of variance 1 on sensor i adds `response[i]` to the mean squared error.
    response = (jacobians**2).sum(axis=2).mean(axis=0)
    # The error doubles when noise adds three times its square.
    added = 3 * max(rms_error, data.reduced_error, data.rounding) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        doubling_noise = np.sqrt(added / response.sum())
        doubling_fraction = np.sqrt(added / (response @ data.typical_readings**2))
    return Sensitivity(float(gain), float(doubling_noise), float(doubling_fraction))


def noise_response(
    recover: Map, data: ReducedData, fractions: Array, seed: int
) -> tuple[Array, Array]:
    """The largest and the root-mean-square error on some of `data`, for each of `fractions`.

    Each sensor gets Gaussian noise of that fraction of its root-mean-square reading.
    """
    rng = np.random.default_rng(seed)
    count = 500 if isinstance(recover, AffineMap) else 30  # a nonlinear map may be slow
    sample = data.of_rows(np.resize(rng.permutation(len(data)), count))
    # One draw serves all fractions, so that the curves are smooth.
    noise = data.typical_readings * rng.standard_normal(sample.readings.shape)
    errors = np.empty((len(fractions), count))
    for row, fraction in enumerate(fractions):
        errors[row] = replace(sample, readings=sample.readings + fraction * noise).errors(recover)
    return errors.max(axis=1), np.sqrt(np.mean(errors**2, axis=1))
