"""The bounds hold on long series, few runs, few snapshots and cut bases, or there is a warning."""

import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import cvxrecover as cr
from cvxrecover.validation import conformal

table = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "coverage_cases.py"))
)
Case = table.Case
SENSORS = [5, 20, 35, 50]


def states(strengths, rng):
    order = np.arange(1, 16)
    modes = np.sin(np.pi * np.outer(order, np.linspace(0, 1, 60)))
    return (strengths[:, None] * rng.normal(size=(len(strengths), 15)) / order) @ modes


def least_squares(snapshots, sensors):
    """The errors of the mean-square map, by NumPy alone."""

    def design(fields):
        return np.column_stack([np.ones(len(fields)), fields[:, sensors]])

    matrix = np.linalg.lstsq(design(snapshots), snapshots)[0]
    return lambda fields: design(fields) @ matrix - fields


def rough_fields(count, rng, size=1400):
    """No basis of 1,024 vectors holds these."""
    order = np.arange(1, size // 2 + 1)
    waves = (rng.normal(size=(count, len(order), 2)) @ [1, 1j]) * order**-0.3
    return np.fft.irfft(np.pad(waves, ((0, 0), (1, 0))), size) * size


@pytest.mark.parametrize(
    ("case", "method"),
    [
        (Case(30, 20), "mean-square"),
        (Case(20, 40, "fast"), "minimum-norm"),
        (Case(300, 8, "fast", missing=True), "one-space"),
        (Case(300, 8, "fast", noise=0.05), "mean-square"),
        (Case(1000, 8, "fast", "block"), "worst-case"),
        (Case(500, 8, split="group", runs=10), "mean-square"),
        (Case(30_000, 8), "mean-square"),
    ],
    ids=str,
)
def test_a_part_of_the_coverage_table(case, method):
    found = table.cell(case, method)
    assert found.warned < 0.5
    assert min(found.coverage[name] for name in ("field", "point", "mean")) >= 0.93
    assert found.width < 1.5


@pytest.mark.parametrize("case", [Case(20, 20), Case(21, 20), Case(20, 20, missing=True)], ids=str)
def test_on_the_interpolation_peak_the_bound_is_widened_and_warned_of(case):
    found = table.cell(case, "mean-square", least=40)
    assert found.warned == 1
    assert found.coverage["field"] >= 0.9  # the fold maps' own errors cover under half
    assert 0.7 < found.width < 1.6


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
def test_auto_keeps_off_the_interpolation_peak():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        snapshots, truth = (table.draw(Case(21, 20), rng, new) for new in (False, True))
        sensors = np.arange(2, 100, 5)
        plain = np.linalg.norm(least_squares(snapshots, sensors)(truth), axis=1)
        chosen = cr.fit(snapshots, sensors, solver="newton").evaluate(truth)
        assert chosen.rms_error < 0.6 * np.sqrt(np.mean(plain**2))


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
def test_as_many_runs_as_sensors_have_the_same_peak():
    coverages = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        runs, truth = (table.draw(Case(21, 20), rng, new) for new in (False, True))
        snapshots = np.repeat(runs, 5, axis=0) + 1e-4 * rng.normal(size=(105, 100))
        groups = np.arange(105) // 5
        recovery = cr.fit(snapshots, np.arange(2, 100, 5), method="mean-square", groups=groups)
        coverages.append(recovery.evaluate(truth).coverage)
    assert np.mean(coverages) > 0.9


@pytest.mark.parametrize("method", ["mean-square", "auto"])
def test_a_long_series_is_validated_on_all_of_its_seasons(method):
    rng = np.random.default_rng(0)
    season = 1 + 2 * np.exp(-(((np.arange(12_000) / 12_000 - 0.8) / 0.15) ** 2))
    recovery = cr.fit(states(season, rng), SENSORS, method=method, split="block")
    found = recovery.evaluate(states(season, rng))
    assert len(recovery.held_out_errors.errors) == 12_000
    assert 0.945 < found.coverage < 0.985
    for coverages in (found.coverage_by_block, recovery.summary()["held_out"]["coverage_by_block"]):
        assert np.argmin(coverages) in (7, 8) and coverages[0] > 0.999
    assert "in 10 blocks, in order of time" in " ".join(str(recovery).split())


def test_held_out_errors_are_those_of_numpy_on_five_blocks():
    snapshots = states(np.ones(6000), np.random.default_rng(0))
    expected = []
    for rows in np.split(np.arange(6000), 5):
        residuals = least_squares(np.delete(snapshots, rows, axis=0), SENSORS)(snapshots[rows])
        expected.extend(np.linalg.norm(residuals, axis=1))
    recovery = cr.fit(snapshots, SENSORS, method="mean-square", split="block")
    np.testing.assert_allclose(recovery.held_out_errors.errors, expected, rtol=1e-8)
    assert recovery.error_bound() == pytest.approx(np.sort(expected)[5700])


def test_few_long_runs_give_one_bound_whatever_the_seed_and_a_warning():
    rng, runs = np.random.default_rng(0), np.repeat(np.arange(4), 1500)
    snapshots, truth = (states(np.linspace(0.5, 2, 4)[runs], rng) for _ in range(2))
    fits = [cr.fit(snapshots, SENSORS, None, "mean-square", groups=runs, seed=s) for s in range(3)]
    with pytest.warns(cr.RecoveryWarning, match="only 4 groups"):
        bounds = [recovery.error_bound() for recovery in fits]
    np.testing.assert_allclose(bounds, bounds[0])
    assert fits[0].evaluate(truth).coverage > 0.95


def test_a_short_slow_series_is_warned_of():
    assert table.cell(Case(80, 8, split="block"), "mean-square").warned == 1


def test_the_raised_level_is_the_least_that_covers_the_blocks_left_out():
    rng, blocks = np.random.default_rng(0), np.repeat(np.arange(12), 50)
    errors = rng.normal(size=600) + np.linspace(5, 10, 12)[blocks]

    def coverage(level):
        bounds = [np.sort(errors[blocks != b])[min(int(551 * level), 549)] for b in range(12)]
        return np.mean(errors <= np.repeat(bounds, 50))

    raised = (conformal.bound_index(errors[None], blocks, 0.9) + 1) / 601
    assert raised > 0.905
    assert coverage(raised - 0.01) < 0.9 <= coverage(raised)


def test_blocks_differ_when_scipy_says_so():
    rng, blocks = np.random.default_rng(0), np.repeat(np.arange(5), 20)
    samples = [np.round(rng.normal(size=100) + 0.2 * blocks, 1) for _ in range(40)]
    expected = [stats.kruskal(*np.split(errors, 5)).pvalue < 0.05 for errors in samples]
    assert [conformal.blocks_differ(errors, blocks) for errors in samples] == expected
    assert 5 < sum(expected) < 35


def test_a_cut_basis_has_not_seen_the_holdout():
    rng, sensors = np.random.default_rng(0), np.arange(3, 1400, 7)
    snapshots, weights = rough_fields(1300, rng), np.arange(1400) < 700
    recovery = cr.fit(snapshots, sensors, method="mean-square", holdout=399, split="block")
    residuals = least_squares(snapshots[:901], sensors)(snapshots[901:])
    np.testing.assert_allclose(recovery.held_out_errors.errors, np.linalg.norm(residuals, axis=1))
    readings = snapshots[0, sensors]
    assert recovery.quantity(readings, weights)[1] == pytest.approx(
        np.sort(abs(residuals @ weights))[379]
    )
    pointwise = recovery.predict(readings, return_bounds=True)[1].pointwise
    np.testing.assert_allclose(pointwise, np.sort(abs(residuals), axis=0)[379], atol=1e-6)


def test_cross_validation_with_a_cut_basis_is_valid_and_tight(tmp_path):
    rng, sensors = np.random.default_rng(0), np.arange(3, 1400, 35)
    snapshots, truth = rough_fields(1400, rng), rough_fields(1500, rng)
    cr.fit(snapshots, sensors, method="mean-square").save(tmp_path / "model.npz")
    recovery, weights = cr.load(tmp_path / "model.npz"), (np.arange(1400) < 700) / 700
    readings = truth[:, sensors]
    readings[:, 3] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fields, bounds = recovery.predict(readings, return_bounds=True)
        mean, bound = recovery.quantity(readings, weights)
    assert "280 snapshots that the basis has not seen" in bounds.kind
    assert np.mean(np.linalg.norm(fields - truth, axis=1) <= bounds.norm) > 0.93
    unread = np.delete(abs(fields - truth) <= bounds.pointwise, sensors, axis=1)
    assert unread.mean() == pytest.approx(0.95, abs=0.01)
    assert bound[0] == pytest.approx(np.quantile(abs(mean - truth @ weights), 0.95), rel=0.15)
    # A level that 280 errors do not support falls back on all 1,400.
    assert recovery.quantity(readings[0], weights, level=0.999)[1] > bound[0]
    assert recovery.error_bound(0.999) > recovery.error_bound()


def test_an_exact_map_has_bounds_that_cover_its_rounding():
    rng, modes = np.random.default_rng(0), np.random.default_rng(1).normal(size=(3, 60))
    snapshots, truth = (300 + rng.normal(size=(200, 3)) @ modes for _ in range(2))
    recovery = cr.fit(snapshots, SENSORS, method="mean-square")
    fields, bounds = recovery.predict(truth[:, SENSORS], return_bounds=True)
    assert (abs(fields - truth) <= bounds.pointwise).all() and bounds.norm[0] < 1e-9
    assert recovery.evaluate(truth).coverage == 1
