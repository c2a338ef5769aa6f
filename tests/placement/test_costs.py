"""Prices by region."""

import numpy as np
import pytest

import cvxrecover as cr

pytestmark = pytest.mark.filterwarnings("error::cvxrecover.RecoveryWarning")

# The values are independent, so one sensor goes to the first that the budget pays for.
SNAPSHOTS = np.random.default_rng(0).normal(size=(200, 5)) * [16, 8, 4, 2, 1]
LINE = cr.Mesh(np.arange(5.0)[:, None])


def first_affordable(costs, budget):
    return cr.place_sensors(SNAPSHOTS, 1, layout=LINE, costs=costs, budget=budget).indices[0]


@pytest.mark.parametrize(
    ("costs", "budget", "expected"),
    [
        ([(5, "x=:2")], 1, 3),
        ([(5, "x=:2")], 5, 0),
        ([(0.5, "x=4")], 0.99, 4),
        ([(5, "x=:2"), (2, [1])], 2, 1),
        ([(2, [1]), (5, "x=:2")], 2, 3),
        ([[5, lambda positions: positions[:, 0] < 2]], 1, 2),
        ([np.array([9, 9, 9, 9, 2]), (2, "x=2")], 2, 2),
        ([[9, 9, 9, 2, 2]], 2, 3),
        ([], 1, 0),
    ],
)
def test_the_last_entry_that_covers_a_candidate_is_its_price(costs, budget, expected):
    assert first_affordable(costs, budget) == expected


def test_the_array_given_is_not_changed():
    prices = np.full(5, 9.0)
    assert first_affordable([prices, (1, [3])], 1) == 3
    assert prices.tolist() == [9] * 5


def test_the_prices_of_two_candidates_are_no_pair():
    sensors = cr.place_sensors(SNAPSHOTS, 1, candidates=[0, 1], costs=[(3, 1)], budget=1)
    assert sensors.indices.tolist() == [1]


def test_installed_sensors_need_no_position_and_the_study_takes_prices_too():
    offered = cr.Sensors(np.eye(5)[1:], positions=LINE.points[1:])
    study = cr.study_sensors(
        SNAPSHOTS, 2, candidates=offered, installed=[0], costs=[(5, "x=:2")], budget=1
    )
    assert study.sensors.indices.tolist() == [0, 3]


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ([(5, "x=7:")], "5 in x=7: has no effect: its region holds no candidate"),
        ([(5, "x=0"), np.ones(5)], "prices every candidate, so a cost before it has no effect"),
    ],
)
def test_an_entry_without_effect_gets_a_warning(costs, message):
    with pytest.warns(cr.RecoveryWarning, match=message):
        assert first_affordable(costs, 1) == 0


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ((5, "x=0"), "pair of a price and a region"),
        ((5, np.ones(5, bool)), "pair of a price and a region"),
        ([(-1, "x=0")], "negative"),
        ([(np.nan, "x=0")], "NaN"),
        ([np.ones(4)], "each of the 5 candidates"),
        ([(5, "left")], "cannot read 'left'"),
    ],
)
def test_a_bad_entry_is_named(costs, message):
    with pytest.raises(cr.InputError, match=message):
        first_affordable(costs, 1)
