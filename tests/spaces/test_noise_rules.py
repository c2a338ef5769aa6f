import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.sensors.noise import as_noise, noise_levels

TYPICAL = np.array([10.0, 200.0])


@pytest.mark.parametrize(
    ("noise", "deviations"), [(0.5, [0.5, 0.5]), ([0.1, 3], [0.1, 3]), (" 2.5 %", [0.25, 5])]
)
def test_levels_and_the_covariance_agree(noise, deviations):
    levels, fraction = noise_levels(noise, 2)
    np.testing.assert_allclose(levels + fraction * TYPICAL, deviations)
    np.testing.assert_allclose(as_noise(noise, TYPICAL).covariance, np.diag(deviations) ** 2)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ("-1%", "'1%'"),
        ("1e999%", "infinity"),
        (-1, "negative"),
        ([1, np.nan], "NaN"),
        ([1, 2, 3], "shape"),
    ],
)
def test_both_refuse_the_same_input(noise, message):
    with pytest.raises(cr.InputError, match=message):
        noise_levels(noise, 2)
    with pytest.raises(cr.InputError, match=message):
        as_noise(noise, TYPICAL)
