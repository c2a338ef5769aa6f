"""Points in a box of parameters."""

import warnings
from typing import Any

import numpy as np

from cvxrecover._checks import Array, one_of, whole_number

SAMPLINGS = ("uniform", "sobol", "latin-hypercube")


def sample(bounds: Any, count: int, sampling: str = "uniform", seed: int = 0) -> Array:
    """`count` points (count, d) of the box `bounds` (2, d).

    "uniform" is `default_rng(seed).uniform(low, high, (count, d))`, and "sobol" a scrambled Sobol
    sequence: more rows leave the first ones as they were. The third kind is "latin-hypercube".
    """
    return sample_from(0, bounds, count, sampling, seed)


def sample_from(start: int, bounds: Any, count: int, sampling: str, seed: int) -> Array:
    """Rows `start` to `count` of `sample`. A Latin hypercube cannot grow: they form a new one."""
    low, high = np.asarray(bounds, dtype=float)
    count, seed = whole_number(count, "the number of samples"), whole_number(seed, "seed", least=0)
    if one_of(sampling, "sampling", SAMPLINGS) == "uniform":
        return np.random.default_rng(seed).uniform(low, high, (count, len(low)))[start:]
    from scipy.stats import qmc

    if sampling == "sobol":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # any count is of use
            unit = qmc.Sobol(len(low), seed=seed).random(count)[start:]
    else:
        random = np.random.default_rng([seed, start])
        unit = qmc.LatinHypercube(len(low), seed=random).random(count - start)
    return low + unit * (high - low)
