import numpy as np
import pytest

import cvxrecover as cr

# Sensors, the training optimum of an independent solver, and tuned PySensors' test error.
SETS = {
    "elastic_block": ([2, 3, 7, 35, 0, 6, 8, 11, 133, 1351], 0.1046011, 0.2074),
    "navier_stokes": ([3278, 4050, 3768, 3530], 19.26483, 29.16),
    "sea_ice": (
        [479, 368, 374, 3763, 4224, 2338, 3353, 999, 2840, 820, 956, 3710],
        4.195388,
        7.395,
    ),
    "molene_stations": ([31, 14, 21, 17, 13, 24], 6.592009, 11.30),
}


def halves(shared, name):
    snapshots = np.load(shared / "data" / name / "snapshots.npz")["snapshots"]
    return np.split(snapshots, [len(snapshots) * 3 // 4])


@pytest.mark.parametrize("solver", ["clarabel", "scs", "chambolle-pock", "newton"])
@pytest.mark.parametrize("name", SETS)
def test_certificate_is_the_training_optimum(shared, name, solver):
    training, (sensors, optimum, _) = halves(shared, name)[0], SETS[name]
    recovery = cr.fit(training, sensors, method="worst-case", solver=solver)
    errors = np.linalg.norm(recovery.predict(training[:, sensors]) - training, axis=1)
    assert recovery.certificate.upper == pytest.approx(errors.max(), rel=1e-9)
    assert recovery.certificate.upper == pytest.approx(optimum, rel=1e-5)
    assert recovery.certificate.lower == pytest.approx(optimum, rel=1e-5)


def test_auto_is_near_the_better_map_and_ahead_of_pysensors(shared):
    ratios = []
    for name, (sensors, _, peer) in SETS.items():
        training, test = halves(shared, name)
        auto, *others = (
            cr.fit(training, sensors, method=method).evaluate(test).max_error
            for method in ("auto", "mean-square", "worst-case")
        )
        assert auto <= 1.1 * min(others), name
        ratios.append(auto / peer)
    assert np.prod(ratios) < 1
