"""Points in a box of parameters."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, one_of, whole_number

SAMPLINGS = ("uniform", "sobol", "latin-hypercube")


def sample(bounds: ArrayLike, count: int, sampling: str = "uniform", seed: int = 0) -> Array:
    """Draw points from a box of parameters.

    Args:
        bounds: The lower and upper ends (2, d) of the parameters.
        count: The number of points.
        sampling: "uniform" is `default_rng(seed).uniform(low, high, (count, d))`, and "sobol" is a
            scrambled Sobol sequence. With these two, a larger count leaves the first points as
            they were. The third kind is "latin-hypercube".
        seed: For the random numbers.

    Returns:
        The points (count, d).

    Raises:
        InputError: If `sampling` is unknown, `count` is below 1, or `seed` is negative.

    Example:
        A Latin hypercube of four points has one in each quarter of a range.

        >>> points = cf.sample([[0], [4]], 4, "latin-hypercube")
        >>> np.sort(np.floor(points[:, 0]))
        array([0., 1., 2., 3.])
    """
    return sample_from(0, bounds, count, sampling, seed)


def sample_from(start: int, bounds: ArrayLike, count: int, sampling: str, seed: int) -> Array:
    """Rows `start` to `count` of `sample`. A Latin hypercube cannot grow: they form a new one."""
    low, high = np.asarray(bounds, dtype=float)
    dimension = len(low)
    count = whole_number(count, "the number of samples")
    seed = whole_number(seed, "seed", least=0)
    sampling = one_of(sampling, "sampling", SAMPLINGS)
    if sampling == "uniform":
        return np.random.default_rng(seed).uniform(low, high, (count, dimension))[start:]

    from scipy.stats import qmc

    if sampling == "sobol":
        with warnings.catch_warnings():
            # SciPy warns unless the count is a power of two, but any count is of use.
            warnings.filterwarnings("ignore", "The balance properties")
            in_unit_box = qmc.Sobol(dimension, seed=seed).random(count)[start:]
    else:
        rng = np.random.default_rng([seed, start])
        in_unit_box = qmc.LatinHypercube(dimension, seed=rng).random(count - start)
    return low + in_unit_box * (high - low)
