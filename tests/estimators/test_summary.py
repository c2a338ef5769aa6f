"""The summary states errors in each field's own units, and names its norm and parameters."""

import json

import numpy as np
import pytest

import cvxrecover as cr

X = np.linspace(0, 0.01, 60)
ROD = cr.Mesh(X[:, None], np.column_stack([np.arange(59), np.arange(1, 60)]))
SENSORS = [8, 19, 30, 41, 52]


def words(recovery):
    return " ".join(str(recovery).split())


def test_the_figures_are_those_of_the_held_out_fields(bumps):
    snapshots = 300 + 10 * bumps(499)
    options = {"holdout": 199, "split": "block", "layout": ROD, "units": "K"}
    recovery = cr.fit(snapshots, SENSORS, "l2", "mean-square", **options)
    errors = abs(recovery.predict(snapshots[300:, SENSORS]) - snapshots[300:])
    (field,) = recovery.summary()["fields"]
    expected = {
        "typical": np.sqrt(np.mean(errors**2)),
        "bound": np.quantile(errors, 0.95),
        "worst_point_typical": np.sqrt(np.mean(errors**2, axis=0).max()),
        "worst_point_bound": np.sort(errors, axis=0)[189].max(),
        "all_points_bound": np.sort(errors.max(axis=1))[189],
        "without_sensors": np.sqrt(snapshots[:300].var(axis=0).mean()),
    }
    assert {key: field[key] for key in expected} == pytest.approx(expected, rel=1e-6)

    opening = str(recovery).split("\n\n")[0]
    for text in (opening, recovery._repr_html_().split("</table>")[0]):
        for key in expected.keys() - {"all_points_bound"}:
            assert f"{expected[key]:.3g} K" in text
    assert f"at most {recovery.error_bound():.4g} in the L² norm" in words(recovery)


def test_each_field_has_its_own_units_on_the_command_line(bumps, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    temperature, pressure = 300 + 10 * bumps(200), 1e5 + 1e3 * bumps(200) ** 2
    np.savez("fields.npz", T=temperature, p=pressure)
    np.savetxt("sensors.txt", SENSORS, "%d")
    fit = ["fit", "fields.npz", "--field", "T,p", "--sensors", "sensors.txt", "--scale", "auto"]
    fit += ["--method", "mean-square", "-o", "model.npz", "--force"]
    report = json.loads(cli(*fit, "--units", "T=K,p=Pa", "--json").out)
    assert [(field["name"], field["units"]) for field in report["fields"]] == [
        ("T", "K"),
        ("p", "Pa"),
    ]
    assert report["norm"] == "Euclidean norm of the scaled fields"
    errors = cr.load("model.npz").predict(temperature[:, SENSORS])[:, 60:] - pressure
    assert report["fields"][1]["typical"] == pytest.approx(errors.std(), rel=0.15)

    measured = json.loads(cli("evaluate", "model.npz", "fields.npz", "--json").out)["fields"]["p"]
    assert measured == pytest.approx(
        {"units": "Pa", "rms_error": errors.std(), "max_error": abs(errors).max()}
    )
    assert cli("info", "model.npz").out.startswith("Error of T")
    assert "there is no field 'q'" in cli(*fit, "--units", "q=K").err
    assert "NAME=UNITS" in cli(*fit, "--units", "K", "--units", "Pa").err


@pytest.mark.parametrize(
    ("product", "norm"),
    [
        (None, "Euclidean norm"),
        ("h1", "H¹ norm"),
        (np.ones(60), "norm of the given weights"),
        (ROD.mass(), "norm of the given product"),
    ],
)
def test_the_norm_is_named_and_saved(bumps, tmp_path, product, norm):
    cr.fit(bumps(60), SENSORS, product, "worst-case", layout=ROD).save(tmp_path / "model.npz")
    recovery = cr.load(tmp_path / "model.npz")
    assert recovery.norm == norm and recovery.certificate.scope == "training"
    assert f"{recovery.certificate.upper:.6g} in the {norm}" in words(recovery)


def test_units_stay_text_in_a_notebook(bumps):
    page = cr.fit(bumps(40), SENSORS, method="mean-square", units="<b>K</b>")._repr_html_()
    assert "&lt;b&gt;K" in page and "<b>" not in page


def test_a_search_has_the_scope_found_and_names_its_parameters(rod):
    system = rod.system
    named = cr.ParametricSystem(system.operators, system.rhs, np.exp, system.bounds, names=[*"abc"])
    recovery = cr.fit(named, [14, 44], rod.product)
    worst = recovery.details["worst_parameters"]
    assert recovery.certificate.scope == "found"
    assert f"a = {worst[0]:g}, b = {worst[1]:g}, c = {worst[2]:g}" in words(recovery)


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
def test_what_to_do_next(bumps):
    def advice(snapshots, sensors=SENSORS, **options):
        recovery = cr.fit(snapshots, sensors, method="mean-square", **options)
        return " ".join(recovery.summary()["next_steps"])

    rng = np.random.default_rng(0)
    drifting = rng.normal(size=(300, 60)).cumsum(axis=0)
    assert advice(bumps(300), noise=0.01) == ""
    assert "Add snapshots" in advice(bumps(12))
    assert "noise=" in advice(300 + bumps(300))
    assert "split='block'" in advice(drifting)
    assert "split='block'" not in advice(drifting, split="block")
    assert "place_sensors" in advice(rng.normal(size=(300, 60)))
