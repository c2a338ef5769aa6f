"""Without noise, no two sensors read the same."""

import numpy as np
import pytest

import cvxrecover as cr

pytestmark = pytest.mark.filterwarnings("error::cvxrecover.RecoveryWarning")

SIZE = 60
CENTRES = np.random.default_rng(0).uniform(0.3, 0.7, (212, 1))
STATES = np.exp(-(((np.linspace(0, 1, SIZE) - CENTRES) / 0.25) ** 2))
TRAIN = STATES[:12]
DOUBLED = np.hstack([TRAIN, TRAIN])
METHODS = ["mean-square", "worst-case", "qr", "inf-sup"]
COPIES = {
    "same": TRAIN,
    "affine": 300 - 7 * TRAIN,
    "rounded": TRAIN * (1 + 1e-15 * np.random.default_rng(1).normal(size=TRAIN.shape)),
    "single": TRAIN.astype(np.float32),
    "single, in kelvin": (TRAIN + 273.15).astype(np.float32),
}


def places(sensors):
    return sorted(set(sensors.indices % SIZE))


def error_on_new_states(where):
    centred = STATES - TRAIN.mean(axis=0)
    gain = np.linalg.lstsq(centred[:12, where], centred[:12], rcond=1e-13)[0]
    return np.linalg.norm(centred[12:, where] @ gain - centred[12:])


@pytest.mark.parametrize(
    ("method", "copy"),
    [("mean-square", copy) for copy in COPIES] + [(method, "single") for method in METHODS[1:]],
)
def test_every_sensor_reads_something_else(method, copy):
    snapshots = np.hstack([TRAIN, COPIES[copy]])
    for count in (10, 15):  # the second is beyond the snapshots' rank
        assert len(places(cr.place_sensors(snapshots, count, method=method))) == count


def test_the_doubled_problem_is_as_accurate_on_new_states():
    twice = error_on_new_states(places(cr.place_sensors(DOUBLED, 10)))
    assert twice <= 2 * error_on_new_states(places(cr.place_sensors(TRAIN, 10)))


@pytest.mark.parametrize("method", METHODS)
def test_twins_among_candidates_and_of_installed_sensors(method):
    listed = cr.place_sensors(TRAIN, 14, candidates=np.tile(np.arange(SIZE), 2), method=method)
    assert len(places(listed)) == 14
    installed = cr.place_sensors(TRAIN, 10).indices
    assert len(places(cr.place_sensors(DOUBLED, 14, installed=installed, method=method))) == 14


def test_the_constraints_decide_which_twin_is_taken():
    back = np.arange(2 * SIZE) >= SIZE
    sensors = cr.place_sensors(DOUBLED, 10, at_least=[(4, back)], costs=1 + back, budget=14)
    assert len(places(sensors)) == 10 and back[sensors.indices].sum() == 4


def test_a_set_without_twins_is_found_where_greedy_choices_fail():
    """Candidate 0 fills both quotas, and leaves only its twin within the budget."""
    snapshots = TRAIN[:, [30, 30, 5, 6]]
    quotas = [(1, [0, 2]), (1, [0, 3])]
    sensors = cr.place_sensors(snapshots, 2, at_least=quotas, costs=[3, 1, 2, 2], budget=4)
    assert sorted(sensors.indices) == [2, 3]


def test_the_study_places_no_twins():
    assert len(places(cr.study_sensors(DOUBLED, 10).sensors)) == 10


def test_with_noise_a_twin_helps():
    snapshots = np.random.default_rng(0).normal(size=(50, 2))[:, [0, 0, 1]] * [1, 1, 0.01]
    assert sorted(cr.place_sensors(snapshots, 2, noise=0.5).indices) == [0, 1]


@pytest.mark.parametrize("method", METHODS)
def test_too_few_distinct_candidates_are_all_taken_with_a_warning(method):
    candidates = [5, 30, 55, 65, 90, 115]
    with pytest.warns(cr.RecoveryWarning, match="2 of the 5 sensors add nothing"):
        sensors = cr.place_sensors(DOUBLED, 5, candidates=candidates, method=method)
    assert len(sensors) == 5 and places(sensors) == [5, 30, 55]


def test_a_quota_that_forces_twins_is_kept_with_a_warning():
    with pytest.warns(cr.RecoveryWarning, match="1 of the 10 sensors"):
        sensors = cr.place_sensors(DOUBLED, 10, at_least=[(2, [7, 67])])
    assert {7, 67} <= set(sensors.indices) and len(places(sensors)) == 9


def test_a_large_mean_does_not_make_twins():
    assert len(places(cr.place_sensors(TRAIN + 1e7, 20))) == 20
