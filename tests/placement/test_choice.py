"""The chosen sensors against exhaustive search, closed forms and other libraries."""

from itertools import combinations

import numpy as np
import pytest
from scipy import linalg, sparse

import cvxrecover as cr
from cvxrecover.placement import exchange
from cvxrecover.placement.candidate_data import CandidateData
from cvxrecover.placement.posterior import Moments, Posterior
from cvxrecover.spaces.product import Product


def correlated(seed, count=50, size=14, rank=10):
    rng = np.random.default_rng(seed)
    modes = rng.standard_normal((rank, size)) * 0.75 ** np.arange(rank)[:, None]
    return 3 + rng.standard_normal((count, rank)) @ modes


def rms_error(snapshots, chosen, root=None, noise=0.0):
    """Of the best affine map, from the normal equations. The product is `root @ root.T`."""
    centred = snapshots - snapshots.mean(axis=0)
    readings, fields = centred[:, list(chosen)], centred if root is None else centred @ root
    levels = np.broadcast_to(noise, snapshots.shape[1])[list(chosen)]
    cross = readings.T @ fields / len(fields)
    gram = readings.T @ readings / len(fields) + np.diag(levels**2)
    return np.sqrt((fields**2).sum() / len(fields) - (cross * np.linalg.solve(gram, cross)).sum())


@pytest.fixture(params=["all sets", "swaps"])
def search(request, monkeypatch):
    """Small cases are searched in full, so also force on them the search for large ones."""
    if request.param == "swaps":
        monkeypatch.setattr(exchange, "_MOST_SETS", 0)


def test_rank_one_formulas_agree_with_starting_afresh():
    rng = np.random.default_rng(0)
    moments = Moments(0.7 ** np.arange(6), rng.normal(size=(9, 6)), rng.uniform(0.01, 0.3, 9), 0.1)

    def afresh(chosen):
        rows = moments.responses[chosen] / np.sqrt(moments.error_variances[chosen, None])
        return np.linalg.inv(np.eye(6) + rows.T @ rows).diagonal() @ moments.deviations**2 + 0.1

    posterior = Posterior(moments, np.arange(3))
    assert posterior.squared_error == pytest.approx(afresh([0, 1, 2]))
    assert moments.squared_errors(np.array([[2, 5, 7]])) == pytest.approx([afresh([2, 5, 7])])
    for new in range(3, 9):
        assert posterior.squared_error - posterior.gains()[new] == pytest.approx(
            afresh([0, 1, 2, new])
        )
        swapped = [afresh([new if k == out else k for k in range(3)]) for out in range(3)]
        assert posterior.squared_error + posterior.swap_changes()[new] == pytest.approx(swapped)


@pytest.mark.parametrize("seed", range(4))
def test_mean_square_is_within_5_percent_of_exhaustive_search(search, seed):
    snapshots, rng = correlated(seed), np.random.default_rng(seed)
    root = np.diag(10 ** rng.uniform(-1, 1, 14)) + 0.1 * rng.normal(size=(14, 14))
    root, noise = (root if seed % 2 else None), (rng.uniform(0, 1, 14) if seed > 1 else 0.0)
    sensors = cr.place_sensors(snapshots, 4, None if root is None else root @ root.T, noise)
    best = min(rms_error(snapshots, s, root, noise) for s in combinations(range(14), 4))
    assert rms_error(snapshots, sensors.indices, root, noise) <= 1.05 * best


@pytest.mark.parametrize("seed", range(2))
def test_a_tight_budget_is_within_5_percent_of_exhaustive_search(search, seed):
    snapshots, costs = correlated(seed), np.random.default_rng(seed).uniform(1, 9, 14)
    budget = np.sort(costs)[:4].sum() + 4
    sensors = cr.place_sensors(snapshots, 4, costs=costs, budget=budget)
    sets = [s for s in combinations(range(14), 4) if costs[list(s)].sum() <= budget]
    best = min(rms_error(snapshots, s) for s in sets)
    assert best <= rms_error(snapshots, sorted(sensors.indices)) <= 1.05 * best


@pytest.mark.parametrize("noise", [None, 0.2])
def test_worst_case_is_within_5_percent_of_exhaustive_search(search, noise):
    rng = np.random.default_rng(0)
    snapshots = rng.uniform(-1, 1, (80, 5)) @ (np.diag([4, 3, 1, 0.3, 1]) + 0.1)
    snapshots[0, 3] += 9  # one rare state, which the mean square hardly minds

    def worst(chosen):
        recovery = cr.fit(snapshots, list(chosen), method="worst-case", noise=noise, tol=5e-3)
        return recovery.certificate.upper

    errors = {s: worst(s) for s in combinations(range(5), 2)}
    ours, plain = (
        errors[tuple(sorted(cr.place_sensors(snapshots, 2, noise=noise, method=m).indices))]
        for m in ("worst-case", "mean-square")
    )
    assert ours <= 1.05 * min(errors.values()) < plain


def test_qr_takes_the_pivots_of_lapack():
    snapshots = correlated(0, size=60)
    modes = np.linalg.svd(snapshots - snapshots.mean(axis=0))[2][:6]
    pivots = linalg.qr(modes, pivoting=True)[2][:6]
    assert cr.place_sensors(snapshots, 6, method="qr").indices.tolist() == pivots.tolist()


def test_inf_sup_follows_its_definition():
    snapshots = correlated(0, size=40)
    product = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    root = np.linalg.cholesky(product.toarray())
    modes = np.linalg.svd((snapshots - snapshots.mean(axis=0)) @ root)[2][:4]
    representers = np.linalg.inv(root).T
    representers /= np.linalg.norm(representers, axis=1)[:, None]
    chosen = []
    for step in range(7):
        seen = np.linalg.qr(representers[chosen].T)[0]
        unseen = modes[: step + 1] - modes[: step + 1] @ seen @ seen.T
        chosen.append(int(abs(representers @ np.linalg.svd(unseen)[2][0]).argmax()))
    sensors = cr.place_sensors(snapshots, 7, product, method="inf-sup", modes=4)
    assert sensors.indices.tolist() == chosen


def pulses(count, seed, size=700):
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, size)
    centres, heights = rng.uniform(0.2, 0.8, (2, count, 1))
    return heights * np.exp(-((x - centres) ** 2) / 0.02) * (1 + 3 * x)


def test_many_candidates_beat_qr_and_leave_no_better_swap():
    snapshots = pulses(80, 0)
    chosen = cr.place_sensors(snapshots, 4).indices
    error = rms_error(snapshots, chosen)
    assert error < rms_error(snapshots, cr.place_sensors(snapshots, 4, method="qr").indices)
    for place in range(4):
        others = np.delete(chosen, place)
        rivals = np.setdiff1d(np.arange(0, 700, 7), others)
        assert error <= 1.002 * min(rms_error(snapshots, [*others, new]) for new in rivals)


@pytest.mark.parametrize("method", ["mean-square", "worst-case", "qr", "inf-sup"])
def test_more_sensors_than_snapshots_avoid_dead_places_and_repeat(method):
    snapshots = np.hstack([np.ones((4, 30)), correlated(0, count=4, size=30)])
    first, second = (cr.place_sensors(snapshots, 9, method=method).indices for _ in range(2))
    assert first.tolist() == second.tolist() and len(set(first)) == 9 and first.min() >= 30


def test_sensors_beyond_the_rank_go_where_the_signal_is_strongest():
    strength = np.random.default_rng(0).permutation(40) + 1.0
    snapshots = np.linspace(-1, 1, 20)[:, None] * strength
    with pytest.warns(cr.RecoveryWarning, match="4 of the 5 sensors add nothing"):
        sensors = cr.place_sensors(snapshots, 5)
    assert sorted(strength[sensors.indices]) == [36, 37, 38, 39, 40]


def test_few_snapshots_do_not_send_sensors_to_places_that_only_look_good(monkeypatch):
    def draw(count, seed):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(count, 3)) @ np.random.default_rng(9).normal(size=(3, 300))
        return values + rng.normal(size=(count, 300)) * np.where(np.arange(300) < 30, 0.2, 0.8)

    def fresh_error():
        sets = [draw(12, seed) for seed in range(1, 5)]
        fits = [cr.fit(s, cr.place_sensors(s, 5), method="mean-square") for s in sets]
        return np.mean([recovery.evaluate(draw(300, 0)).rms_error for recovery in fits])

    corrected = fresh_error()
    monkeypatch.setattr(CandidateData, "for_new_states", lambda data: data)
    assert corrected < 0.95 * fresh_error()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(scale):
    snapshots = correlated(0)
    expected = cr.place_sensors(snapshots, 4, noise=0.1).indices
    assert (cr.place_sensors(snapshots * scale, 4, noise=0.1 * scale).indices == expected).all()


def test_a_dictionary_keeps_its_names_and_noise():
    x = np.linspace(0, 1, 100)
    mesh = cr.Mesh(x[:, None], np.column_stack([np.arange(99), np.arange(1, 100)]))
    levels = np.where(np.arange(20) % 2, 5.0, 0.01)
    names = [f"tap {i}" for i in range(20)]
    offered = cr.sensors_at(mesh, np.linspace(0, 1, 20), width=0.04, names=names, noise=levels)
    sensors = cr.place_sensors(pulses(60, 0, 100), 3, "l2", candidates=offered, layout=mesh)
    picked = [names.index(name) for name in sensors.names]
    assert sensors.noise.tolist() == levels[picked].tolist() == [0.01] * 3
    assert abs(sensors.matrix - offered.matrix[picked]).max() == 0


def test_a_percentage_is_of_each_sensors_typical_reading():
    snapshots = correlated(0)
    sensors = cr.place_sensors(snapshots, 3, noise="2%")
    assert sensors.noise == pytest.approx(0.02 * np.mean(sensors.measure(snapshots) ** 2, 0) ** 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "at least 1"),
        ({"count": 15}, "only 14 candidates"),
        ({"count": 10**6}, "limit"),
        ({"method": "random"}, "choose from"),
        ({"modes": 2}, "option of qr"),
        ({"noise": [0.1, 0.2]}, "each of the 14 candidates"),
        ({"noise": -1}, "negative"),
        ({"candidates": [3, 99]}, "candidates: sensor index 99"),
        ({"snapshots": np.ones((5, 14))}, "all alike"),
        ({"snapshots": np.full((5, 14), np.nan)}, "NaN"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(cr.InputError, match=message):
        cr.place_sensors(**{"snapshots": correlated(0), "count": 3} | options)


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="distance"):
        cr.place_sensors(correlated(0), 3, distance=1)


@pytest.mark.parametrize(
    ("function", "snapshots"),
    [
        (cr.place_sensors, np.ones((5, 14))),
        (cr.place_sensors, correlated(0, size=2)),
        (cr.study_sensors, correlated(0, count=3)),
    ],
)
def test_a_fault_of_the_snapshots_has_their_code(function, snapshots):
    with pytest.raises(cr.InputError) as refusal:
        function(snapshots, 3)
    assert refusal.value.code == "snapshots"


def test_the_euclidean_product_may_be_named_as_in_fit():
    snapshots = correlated(0)
    expected = cr.place_sensors(snapshots, 3).indices.tolist()
    assert cr.place_sensors(snapshots, 3, "euclidean").indices.tolist() == expected
    study = cr.study_sensors(snapshots, 3, "euclidean")
    assert study.sensors.indices.tolist() == expected
    assert study.norm == "Euclidean norm"


def test_candidate_data_gives_the_readings_without_holding_them():
    snapshots = correlated(0)
    matrix = sparse.csr_array(np.random.default_rng(0).normal(size=(30, 14)))
    no_noise = np.zeros(30)
    data = CandidateData.of(snapshots, Product(), matrix, no_noise, no_noise)
    assert data.readings.size == 0

    rows = np.array([4, 9, 20])
    kept = np.array([2, 17])
    part = data.of_rows(rows).of_sensors(kept)
    expected = snapshots[rows] @ matrix[kept].T
    assert part.baseline + part.coordinates @ part.functionals.T == pytest.approx(expected)
    assert part.baseline + part.zero @ part.functionals.T == pytest.approx(0, abs=1e-10)


def test_public_sets_beat_pysensors_qr(shared):
    ps = pytest.importorskip("pysensors")
    counts = {"elastic_block": 10, "navier_stokes": 4, "sea_ice": 12, "molene_stations": 6}
    ratios = []
    for name, count in counts.items():
        snapshots = np.load(shared / "data" / name / "snapshots.npz")["snapshots"].astype(float)
        training, test = np.split(snapshots, [len(snapshots) * 3 // 4])
        model = ps.SSPOR(ps.basis.SVD(count, random_state=0), n_sensors=count).fit(training)
        ours, theirs = (
            cr.fit(training, sensors, method="mean-square").evaluate(test).max_error
            for sensors in (cr.place_sensors(training, count), model.selected_sensors)
        )
        ratios.append(ours / theirs)
    assert np.exp(np.log(ratios).mean()) <= 0.9
