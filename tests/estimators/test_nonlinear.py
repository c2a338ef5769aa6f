import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.methods.kernel import _RIDGES, _best_ridge

SENSORS = [10, 23, 36, 49]


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
@pytest.mark.parametrize(
    ("options", "base", "factor"),
    [
        ({"method": "kernel"}, "mean-square", 4),
        ({"method": "piecewise"}, "mean-square", 2),
        ({"method": "piecewise", "local": "worst-case", "regions": 8}, "worst-case", 2),
    ],
)
def test_they_beat_the_affine_map_and_fall_back_to_it(bumps, options, base, factor):
    affine, recovery = (
        cr.fit(bumps(500), SENSORS, method=base),
        cr.fit(bumps(500), SENSORS, **options),
    )
    truth = bumps(300, seed=1)
    assert factor * recovery.evaluate(truth).rms_error < affine.evaluate(truth).rms_error
    far = 5 * truth[:3, SENSORS]
    with pytest.warns(cr.RecoveryWarning, match="3 of 3 rows of readings lie outside"):
        np.testing.assert_allclose(recovery.predict(far), affine.predict(far), atol=1e-3)


def test_a_kernel_is_not_forced_on_noise():
    rng = np.random.default_rng(0)
    snapshots = rng.normal(size=(600, 30))
    errors = [
        cr.fit(snapshots[:300], [0, 1], method=name).evaluate(snapshots[300:]).rms_error
        for name in ("kernel", "mean-square")
    ]
    assert errors[0] < 1.01 * errors[1]


@pytest.mark.parametrize("size", [1, 4])
def test_the_closed_form_of_leaving_out_equals_refitting(size):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(24, 2))
    goals = np.sin(2 * points) + 0.1 * rng.normal(size=(24, 2))
    kernel = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 2)
    design, sets = np.column_stack([np.ones(24), points]), np.arange(24).reshape(-1, size)

    def refitted(ridge):
        total = 0
        for out in sets:
            kept = np.delete(np.arange(24), out)
            inner = kernel[np.ix_(kept, kept)] + ridge * np.eye(len(kept))
            system = np.block([[inner, design[kept]], [design[kept].T, np.zeros((3, 3))]])
            weights = np.linalg.solve(system, np.pad(goals[kept], ((0, 3), (0, 0))))
            total += np.sum(
                (np.hstack([kernel[out][:, kept], design[out]]) @ weights - goals[out]) ** 2
            )
        return total / 24

    expected = min((refitted(ridge), ridge) for ridge in _RIDGES)
    assert _best_ridge(points, goals, 1.0, list(sets) if size > 1 else []) == pytest.approx(
        expected
    )
