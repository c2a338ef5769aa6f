"""Constraints hold whenever they can, and are refused by name when they cannot."""

from itertools import combinations, product
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import cvxrecover as cr
from cvxrecover.placement import exchange

pytestmark = pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")


def lattice(side, dimension=2):
    points = np.array(list(product(np.linspace(0, 1, side), repeat=dimension)))
    rng = np.random.default_rng(0)
    waves = np.cos(3 * rng.normal(size=(8, dimension)) @ points.T + rng.uniform(0, 6, (8, 1)))
    return rng.normal(size=(30, 8)) @ waves, cr.Mesh(points), points


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    dimension=st.sampled_from([2, 3]),
    snapshots=st.sampled_from([2, 3, 20]),
    count=st.integers(1, 6),
    used=st.sets(st.sampled_from(["allow", "forbid", "stay", "gap", "least", "most", "budget"])),
    method=st.sampled_from(["mean-square", "worst-case", "qr", "inf-sup"]),
    most_sets=st.sampled_from([0, 10**5]),
)
def test_kept_if_possible_else_refused(seed, dimension, snapshots, count, used, method, most_sets):
    rng, size = np.random.default_rng(seed), 12
    points, costs = rng.uniform(size=(size, dimension)), rng.integers(0, 6, size)
    allowed = rng.uniform(size=size) < (0.8 if "allow" in used else 1)
    forbidden = rng.uniform(size=size) < (0.2 if "forbid" in used else 0)
    installed = rng.permutation(size)[: rng.integers(1, 3) if "stay" in used else 0]
    gap = rng.uniform(0.1, 0.5) if "gap" in used else 0
    budget = rng.integers(count, 3 * count) if "budget" in used else 100
    least, most = (
        [(int(rng.integers(4)), rng.uniform(size=size) < 0.5) for _ in range(2 * (key in used))]
        for key in ("least", "most")
    )

    def keeps(chosen):
        new = [i for i in chosen if i not in installed]
        return (
            len(set(chosen)) == count == len(new) + len(installed)
            and (allowed & ~forbidden)[new].all()
            and costs[new].sum() <= budget
            and all(inside[list(chosen)].sum() >= number for number, inside in least)
            and all(inside[list(chosen)].sum() <= number for number, inside in most)
            and all(
                np.linalg.norm(points[i] - points[k]) >= gap for i in new for k in {*chosen} - {i}
            )
        )

    def place():
        with (
            mock.patch.object(exchange, "_MOST_SETS", most_sets),
            mock.patch.object(exchange, "_MOST_ROUNDS", 1),
        ):
            return cr.place_sensors(
                rng.normal(size=(snapshots, size)), count, method=method, layout=cr.Mesh(points),
                allowed=allowed, forbidden=forbidden, installed=installed, min_distance=gap,
                at_least=least, at_most=most, costs=costs, budget=budget,
            )  # fmt: skip

    if any(map(keeps, combinations(range(size), count))):
        assert keeps(place().indices)
    else:
        with pytest.raises(cr.InputError, match=r"can keep|only .* candidates|are installed"):
            place()


@pytest.mark.parametrize(("side", "dimension"), [(31, 2), (10, 3)])
def test_all_constraints_at_once_among_many_candidates(side, dimension):
    snapshots, mesh, points = lattice(side, dimension)
    costs = 1 + 4 * points[:, 1]
    sensors = cr.place_sensors(
        snapshots[:6], 10, layout=mesh, allowed=["x=:0.4", lambda p: p[:, 0] > 0.6],
        forbidden="x=0,y=0,r=0.3", installed=[0], min_distance=0.2, costs=costs, budget=22,
        at_least=[(6, "x=0.5:")], at_most=[(1, "y=0.7:")],
    )  # fmt: skip
    (x, y), new = points[sensors.indices, :2].T, sensors.indices[1:]
    assert len(sensors) == 10 and sensors.indices[0] == 0
    assert (sensors.positions == points[sensors.indices]).all()
    assert ((x < 0.4001) | (x > 0.6)).all() and np.hypot(x, y)[1:].min() > 0.3
    assert pdist(sensors.positions).min() > 0.2 - 1e-9 and costs[new].sum() < 22 + 1e-9
    assert (x >= 0.5).sum() >= 6 and (y >= 0.7).sum() <= 1


def test_the_only_packing_is_found():
    snapshots, mesh, _ = lattice(11)
    sensors = cr.place_sensors(snapshots, 5, layout=mesh, min_distance=0.7)
    assert sorted(sensors.indices) == [0, 10, 60, 110, 120]  # the corners and the centre


def test_a_full_lattice_is_found_on_a_fine_mesh():
    snapshots, mesh, _ = lattice(65)
    sensors = cr.place_sensors(snapshots, 25, layout=mesh, min_distance=0.25, method="qr")
    assert len(sensors) == 25 and pdist(sensors.positions).min() >= 0.25


def test_a_dead_end_of_a_greedy_rule_is_owned_up_to():
    snapshots = np.array([[1.0, 9, 1], [-1, -9, 0], [0, 1, 1]])
    mesh = cr.Mesh(np.array([[0.0], [1], [2]]))
    with pytest.warns(cr.RecoveryWarning, match="dead end"):
        sensors = cr.place_sensors(snapshots, 2, method="qr", modes=1, layout=mesh, min_distance=2)
    assert sorted(sensors.indices) == [0, 2]


def test_installed_sensors_may_be_any_functional_and_keep_their_names():
    snapshots = np.random.default_rng(0).normal(size=(200, 4)) * [3, 3, 1, 0.1]
    snapshots[:, 1] = snapshots[:, 0]
    stays = cr.Sensors([[0.5, 0.5, 0, 0]], ("s1",), noise=[0.01])
    sensors = cr.place_sensors(snapshots, 2, noise=0.1, installed=stays)
    assert sensors.names == ("s1", "s2") and sensors.noise.tolist() == [0.01, 0.1]
    assert sensors.matrix.toarray().tolist() == [[0.5, 0.5, 0, 0], [0, 0, 1, 0]]


def test_a_region_may_be_a_component():
    snapshots, mesh, _ = lattice(5)
    both = np.stack([snapshots, 0.1 * snapshots[::-1]], axis=2).reshape(30, -1)
    assert (cr.place_sensors(both, 2, layout=mesh, allowed="component=1").indices % 2 == 1).all()


@pytest.mark.parametrize(
    ("options", "named", "innocent"),
    [
        ({"min_distance": 1.2, "costs": 1, "budget": 9}, "minimum distance of 1.2", "budget"),
        ({"costs": 2, "budget": 7, "min_distance": 0.1}, r"budget of 7 \(.* 3 at most", "distance"),
        (
            {"at_least": [(3, "x=:0.2"), (2, "x=0.8:")], "at_most": [(3, "y=:0.5")]},
            "at least 3 in x=:0.2 together with the quota of at least 2 in x=0.8:",
            "at most",
        ),
        ({"at_least": [(2, "x=0,y=0,r=0.2")], "min_distance": 0.5}, "distance.*quota", "budget"),
        ({"allowed": "x=0,y=:0.1"}, "allowed regions leave only 2", "forbidden"),
        ({"installed": range(5)}, "5 sensors are installed", "candidates"),
        ({"allowed": "x=0:1;y=0:1"}, "not a number", "Traceback"),
        ({"allowed": "z=0:1"}, "no z", "Traceback"),
        ({"forbidden": np.ones(3, bool)}, "mask over the 121", "Traceback"),
        ({"at_most": (2, "x=0:1")}, "list of pairs", "Traceback"),
        ({"budget": 3}, "go together", "Traceback"),
        ({"layout": None, "min_distance": 0.1}, "where the sensors are", "Traceback"),
    ],
)
def test_refusals_name_the_constraints_at_fault_and_no_others(options, named, innocent):
    snapshots, mesh, _ = lattice(11)
    with pytest.raises(cr.InputError, match=named) as refusal:
        cr.place_sensors(snapshots, 4, **{"layout": mesh} | options)
    assert innocent not in str(refusal.value)
