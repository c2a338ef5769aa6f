"""The held-out curve, the count for a target, the loss of a sensor, and their plots."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import cvxrecover as cr

SIZES = np.array([16.0, 8, 4, 2, 1, 0.5])


def independent(count=2000):
    """Each value must be read to be known, so every error has a closed form."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, 6)) * SIZES


def test_curve_and_losses_match_the_closed_form():
    study = cr.study_sensors(independent(), 4)
    assert study.sensors.indices.tolist() == [0, 1, 2, 3] and list(study.curve) == [1, 2, 3, 4]
    for count, errors in study.curve.items():
        assert errors.rms_error == pytest.approx(np.linalg.norm(SIZES[count:]), rel=0.01)
    lost = [errors.rms_error for errors in study.without.values()]
    assert lost == pytest.approx(np.hypot(SIZES[:4], np.linalg.norm(SIZES[4:])), rel=0.01)


def test_noise_is_in_the_errors():
    study = cr.study_sensors(independent(), 6, noise=1.0)
    expected = np.sqrt((SIZES**2 / (SIZES**2 + 1)).sum())
    assert study.errors.rms_error == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("method", ["mean-square", "worst-case"])
def test_the_errors_are_those_of_fit_on_the_last_block(method):
    snapshots = np.random.default_rng(0).normal(size=(40, 6)).cumsum(axis=1)
    study = cr.study_sensors(snapshots, 2, split="block", holdout=10, method=method)
    for kept, errors in ((study.sensors, study.errors), (study.sensors[1], study.without["s1"])):
        expected = cr.fit(snapshots[:30], kept, method=method).evaluate(snapshots[30:])
        assert errors.errors == pytest.approx(expected.errors, rel=0.02)


def test_placement_for_the_curve_does_not_see_the_held_out_snapshots():
    snapshots = independent(40)
    snapshots[30:, 5] *= 1000
    study = cr.study_sensors(snapshots, 1, groups=np.arange(40) // 10, holdout=10, seed=0)
    blocked = cr.study_sensors(snapshots, 1, split="block", holdout=10)
    assert blocked.sensors.indices.tolist() == [5] and blocked.curve[1].max_error > 490
    assert len(study.errors.errors) == 10


def test_the_smallest_count_for_a_target_is_found_between_the_steps():
    snapshots = (
        np.random.default_rng(0).normal(size=(80, 9))
        @ np.linalg.qr(np.random.default_rng(1).normal(size=(60, 9)))[0].T
    )
    study = cr.study_sensors(snapshots, 50, target=1e-6, method="qr")
    assert study.needed == len(study.sensors) == 9 and study.curve[8].max_error > 1e-2
    assert study.errors.max_error <= 1e-6 and "takes 9 sensors" in str(study)


def test_a_target_beyond_the_budget_gives_what_the_budget_buys():
    with pytest.warns(cr.RecoveryWarning, match="not reached: with 3 sensors"):
        study = cr.study_sensors(independent(100), 6, target=0.1, costs=1, budget=3)
    assert study.needed is None and len(study.sensors) == 3
    with pytest.raises(cr.InputError, match="budget"):
        cr.study_sensors(independent(100), 6, target=0.1, costs=1, budget=0.5)


def test_plots_draw_the_figures_on_the_axes_given():
    snapshots = independent(100)
    study, axes = cr.study_sensors(snapshots, 3), Figure().subplots(3)
    assert cr.plot_error_curve(study, axes[0]) is axes[0]
    assert list(axes[0].lines[0].get_ydata()) == [e.max_error for e in study.curve.values()]
    bars = cr.plot_losses(study, axes[1]).patches
    assert [bar.get_width() for bar in bars] == [e.max_error for e in study.without.values()]
    cr.plot_placement(study.sensors, snapshots, ax=axes[2])
    assert axes[2].lines[0].get_ydata() == pytest.approx(snapshots.std(axis=0))
    assert axes[2].collections[0].get_offsets()[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("product", "norm"),
    [
        (None, "Euclidean norm"),
        ("l2", "L² norm"),
        ("h1", "H¹ norm"),
        (SIZES, "norm of the given weights"),
    ],
)
def test_text_and_plots_name_the_norm(product, norm):
    mesh = cr.Mesh(np.arange(6.0)[:, None], np.column_stack([np.arange(5), np.arange(1, 6)]))
    study = cr.study_sensors(independent(40), 2, product, layout=mesh)
    axes = Figure().subplots(2)
    assert norm in str(study) and study.summary()["norm"] == norm
    assert norm in cr.plot_error_curve(study, axes[0]).get_ylabel()
    assert norm in cr.plot_losses(study, axes[1]).get_xlabel()


@pytest.mark.parametrize(
    "options",
    [
        {"split": "block", "seed": 1},
        {"split": "runs", "groups": np.arange(40) // 10},
        {"method": "qr", "modes": 7},
        {"method": "inf-sup", "modes": 3},
        {"installed": [0, 1]},
        {"at_most": [(1, np.zeros(6, bool))]},
    ],
)
def test_an_option_without_effect_gets_one_warning(options):
    with pytest.warns(cr.RecoveryWarning, match="no effect") as caught:
        cr.study_sensors(independent(40), 2, **options)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [{"split": "block"}, {"split": "block", "seed": 1, "noise": 0.1}, {"method": "qr", "modes": 6}],
)
def test_defaults_and_options_with_effect_get_none(options):
    cr.study_sensors(independent(40), 2, **options)
