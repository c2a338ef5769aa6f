"""The effect of each flag, against a closed form or the same call in Python."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.linalg import qr

import cvxrecover as cr
import cvxrecover_fem as cf

pytestmark = pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")

SIZE = 12
SENSORS = [2, 6, 9]
FIT = ("fit", "--sensors", "sensors.csv", "--output", "model.npz", "--force")
FIT_QUICKLY = (*FIT, "--method", "mean-square")
PLACE = ("place", "--count", 3, "--output", "placed.csv", "--force")
WORST_CASE = {"method": "worst-case", "solver": "newton"}


@pytest.fixture(autouse=True)
def snapshots(bumps, tmp_path, monkeypatch):
    """The snapshots of u.npy, in a new working folder that also has sensors.csv."""
    monkeypatch.chdir(tmp_path)
    # Rendering takes most of the time of `place`, and no test here looks at a picture.
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **options: Path(path).touch())
    values = bumps(60, size=SIZE)
    np.save("u.npy", values)
    Path("sensors.csv").write_text("name,index\na,2\nb,6\nc,9\n")
    return values


@pytest.fixture
def report(cli):
    """Run a command that must succeed, and return its JSON."""

    def run(*arguments):
        outcome = cli(*arguments, "--json")
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    return run


def flags(options):
    pairs = [(f"--{name.replace('_', '-')}", value) for name, value in options.items()]
    return [word for pair in pairs for word in pair]


def saved_fields(snapshots):
    return cr.load("model.npz").predict(snapshots[:, SENSORS])


def least_squares_fields(snapshots):
    """The mean-square map's fields, which are the same in every norm."""
    design = np.column_stack([np.ones(len(snapshots)), snapshots[:, SENSORS]])
    return design @ np.linalg.lstsq(design, snapshots)[0]


def assert_same_study(found, study):
    assert [sensor["index"] for sensor in found["sensors"]] == study.sensors.indices.tolist()
    assert found["study"]["rms_error"] == pytest.approx(study.errors.rms_error)


# fit: the method, its validation and its solver


@pytest.mark.parametrize(
    ("context", "option"),
    [
        (WORST_CASE, {"model_error": 0.2}),
        (WORST_CASE, {"tol": 0.1}),
        (WORST_CASE, {"max_iter": 2}),
        (WORST_CASE, {"time_limit": 1e-9}),
        ({"method": "mean-square"}, {"rank": 1}),
        ({"method": "one-space"}, {"dimension": 1}),
        ({"method": "one-space", "dimension": 2}, {"basis": "greedy"}),
        ({"method": "piecewise", "holdout": 20}, {"regions": 1}),
        ({"method": "piecewise", "holdout": 20, "regions": 2}, {"local": "worst-case"}),
    ],
    ids=lambda options: "-".join(options),
)
def test_a_flag_of_the_method_gives_the_map_of_its_option(report, snapshots, context, option):
    report(*FIT, "u.npy", *flags(context | option))
    readings = snapshots[:, SENSORS]
    with_option = cr.fit(snapshots, SENSORS, **context, **option).predict(readings)
    without = cr.fit(snapshots, SENSORS, **context).predict(readings)
    np.testing.assert_allclose(saved_fields(snapshots), with_option, atol=1e-9)
    assert abs(with_option - without).max() > 1e-4


def test_max_gain_bounds_the_norm_of_the_matrix(report):
    found = report(*FIT, "u.npy", "--method", "worst-case", "--max-gain", 0.5, "--holdout", 20)
    matrix, _ = cr.load("model.npz").affine_map()
    assert np.linalg.norm(matrix, 2) == pytest.approx(0.5, rel=1e-4)
    assert found["sensitivity"]["gain"] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("solver", ["clarabel", "scs", "newton", "chambolle-pock", "subgradient"])
def test_each_solver_is_used_and_brackets_the_optimum(report, snapshots, solver):
    options = {"method": "worst-case", "solver": solver, "max_iter": 200}
    certificate = report(*FIT, "u.npy", *flags(options))["certificate"]
    optimum = cr.solve_minimax(snapshots[:, SENSORS], snapshots, "newton", 1e-9).upper
    assert certificate["solver"] == solver
    assert certificate["lower"] <= optimum * (1 + 1e-8)
    assert certificate["upper"] >= optimum * (1 - 1e-8)


def test_split_block_holds_out_the_last_snapshots(report, snapshots):
    report(*FIT_QUICKLY, "u.npy", "--split", "block", "--holdout", 20)
    first = snapshots[:40]
    np.testing.assert_allclose(saved_fields(first), least_squares_fields(first), atol=1e-9)


@pytest.mark.parametrize("option", [{"split": "block"}, {"seed": 3}], ids=str)
def test_a_flag_of_the_validation_gives_the_errors_of_its_option(report, snapshots, option):
    found = report(*FIT_QUICKLY, "u.npy", *flags(option))["held_out"]["rms_error"]
    with_option = cr.fit(snapshots, SENSORS, method="mean-square", **option)
    without = cr.fit(snapshots, SENSORS, method="mean-square")
    assert found == pytest.approx(with_option.held_out_errors.rms_error)
    assert found != pytest.approx(without.held_out_errors.rms_error)


# Scales and norms


@pytest.fixture
def two_fields(snapshots):
    """The fields u and p of two.npz, side by side. p is about a thousand times larger."""
    pressure = 1000 * snapshots[:, ::-1] ** 2
    np.savez("two.npz", u=snapshots, p=pressure)
    return np.hstack([snapshots, pressure])


def scale_cases(values):
    """Each way to write --scale, and the scales of u and p that it stands for."""
    u_deviation, p_deviation = (np.sqrt(part.var(axis=0).mean()) for part in np.hsplit(values, 2))
    return {
        ("--scale", "p=1000"): [1, 1000],
        ("--scale", "u=2,p=500"): [2, 500],
        ("--scale", "u=2", "--scale", "p=500"): [2, 500],
        ("--scale", "auto"): [u_deviation, p_deviation],
        ("--scale", "u=2", "--scale", "auto"): [2, p_deviation],
    }


def test_scale_divides_each_field_in_the_norm(report, two_fields):
    fields = least_squares_fields(two_fields)
    for words, scales in scale_cases(two_fields).items():
        found = report(*FIT_QUICKLY, "two.npz", "--field", "u,p", *words)
        errors = np.linalg.norm((fields - two_fields) / np.repeat(scales, SIZE), axis=1)
        assert found["training"]["max_error"] == pytest.approx(errors.max())
        assert [f.scale for f in cr.load("model.npz").layout.fields] == pytest.approx(scales)
        np.testing.assert_allclose(saved_fields(two_fields), fields, atol=1e-6)


def test_scale_also_divides_a_product_from_a_file(report, two_fields):
    weights = np.linspace(1, 3, 2 * SIZE)
    np.save("weights.npy", weights)
    options = {"field": "u,p", "scale": "p=1000", "product": "weights.npy"}
    found = report(*FIT_QUICKLY, "two.npz", *flags(options))
    differences = (least_squares_fields(two_fields) - two_fields) / np.repeat([1, 1000], SIZE)
    assert found["training"]["max_error"] == pytest.approx(np.sqrt(differences**2 @ weights).max())


def test_place_takes_the_scales(report, two_fields):
    found = report(*PLACE, "two.npz", "--field", "u,p", "--scale", "p=1000")
    study = cr.study_sensors(two_fields, 3, product=np.repeat([1, 1e-6], SIZE))
    assert found["study"]["rms_error"] == pytest.approx(study.errors.rms_error)


@pytest.mark.parametrize("scale", ["1000", "p=large", "p=0", "q=1"])
def test_a_scale_that_cannot_be_used_is_refused(cli, two_fields, scale):
    assert cli(*FIT_QUICKLY, "two.npz", "--field", "u,p", "--scale", scale).status == 2
    assert not Path("model.npz").exists()


# place


@pytest.mark.parametrize("option", [{"split": "block"}, {"seed": 3}, {"holdout": 0.5}], ids=str)
def test_a_flag_of_the_study_gives_the_errors_of_its_option(report, snapshots, option):
    found = report(*PLACE, "u.npy", *flags(option))
    assert_same_study(found, cr.study_sensors(snapshots, 3, **option))
    without = cr.study_sensors(snapshots, 3)
    assert found["study"]["rms_error"] != pytest.approx(without.errors.rms_error)


def test_place_holds_out_whole_groups(report, snapshots):
    labels = [f"run {row // 4}" for row in range(60)]
    Path("groups.txt").write_text("\n".join(labels))
    found = report(*PLACE, "u.npy", "--groups", "groups.txt")
    assert_same_study(found, cr.study_sensors(snapshots, 3, groups=labels))
    assert found["study"]["held_out"] % 4 == 0


def test_place_takes_the_product(report, snapshots):
    weights = np.geomspace(1, 1e4, SIZE)
    np.save("weights.npy", weights)
    found = report(*PLACE, "u.npy", "--product", "weights.npy")
    assert_same_study(found, cr.study_sensors(snapshots, 3, weights))


def test_modes_are_those_of_the_pivoted_qr(report, snapshots):
    modes = np.linalg.svd(snapshots - snapshots.mean(axis=0))[2]
    chosen = {}
    for count in (3, 5):
        found = report(*PLACE, "u.npy", "--method", "qr", "--modes", count, "--holdout", 0)
        chosen[count] = {sensor["index"] for sensor in found["sensors"]}
        assert chosen[count] == set(qr(modes[:count], pivoting=True)[2][:3])
    assert chosen[3] != chosen[5]


# Reading snapshots, in each command that does


@pytest.fixture(params=["field", "snapshots-in", "components", "drop-steps", "drop-sites"])
def disguised(request, snapshots):
    """A file and the flags to read it, and the snapshots that it then holds."""
    if request.param == "field":
        np.savez("hidden.npz", other=snapshots[::-1] + 1, u=snapshots)
        return ["hidden.npz", "--field", "u"], snapshots
    if request.param == "snapshots-in":
        # A square array, so that its shape cannot tell.
        np.save("hidden.npy", snapshots[:SIZE].T)
        return ["hidden.npy", "--snapshots-in", "columns"], snapshots[:SIZE]
    if request.param == "components":
        np.save("points.npy", np.linspace(0, 1, SIZE // 2)[:, None])
        kept = snapshots[:59]  # 60 rows would fit the six points too
        np.save("hidden.npy", kept)
        return ["hidden.npy", "--mesh", "points.npy", "--components", "interleaved"], kept
    holed = snapshots.copy()
    holed[5, -1] = np.nan
    np.save("hidden.npy", holed)
    kept = np.delete(snapshots, 5, axis=0) if request.param == "drop-steps" else snapshots[:, :-1]
    return ["hidden.npy", "--gaps", request.param], kept


def test_fit_and_evaluate_read_as_they_are_told(report, disguised):
    words, values = disguised
    Path("sensors.csv").write_text("2\n6\n9\n")
    report(*FIT_QUICKLY, *words)
    fields = least_squares_fields(values)
    np.testing.assert_allclose(saved_fields(values), fields, atol=1e-9)

    if "--mesh" in words:
        # The model remembers the mesh and the order of the components.
        words = words[:1]
    elif "drop-sites" not in words:
        # A model without a layout remembers nothing, so the flag is needed again.
        cr.fit(values, SENSORS, method="mean-square").save("model.npz")
    errors = report("evaluate", "model.npz", *words)["errors"]
    np.testing.assert_allclose(errors, np.linalg.norm(fields - values, axis=1), atol=1e-9)


def test_place_reads_as_it_is_told(report, disguised):
    words, values = disguised
    report("place", *words, "--count", 3, "--output", "placed.npz", "--holdout", 0)
    chosen = sparse.load_npz("placed.npz").toarray()
    np.testing.assert_array_equal(chosen, cr.place_sensors(values, 3).matrix.toarray())


def test_info_reads_as_it_is_told(report, disguised):
    words, values = disguised
    found = report("info", *words)
    (field,) = found["fields"].values()
    assert (found["snapshots"], found["values"]) == values.shape
    assert (field["min"], field["max"], field["gaps"]) == (values.min(), values.max(), 0)
    assert field["components"] == (2 if "--components" in words else 1)
    assert found.get("snapshots_in", "rows") == ("columns" if "columns" in words else "rows")


def test_components_in_blocks_are_fields_of_their_own(report, snapshots):
    np.save("points.npy", np.linspace(0, 1, SIZE // 2)[:, None])
    np.save("blocks.npy", snapshots[:59])
    found = report("info", "blocks.npy", "--mesh", "points.npy", "--components", "blocks")
    largest = [block.max() for block in np.hsplit(snapshots[:59], 2)]
    assert [field["max"] for field in found["fields"].values()] == largest


# predict, and reading tables


@pytest.fixture
def recovery(snapshots):
    """The model of model.npz. log.csv has the readings of two snapshots."""
    sensors = cr.Sensors.at_indices(SENSORS, SIZE, names=["a", "b", "c"])
    fitted = cr.fit(snapshots, sensors, method="mean-square")
    fitted.save("model.npz")
    np.savetxt("log.csv", snapshots[:2, SENSORS], delimiter=",", header="a,b,c", comments="")
    return fitted


@pytest.mark.parametrize(("words", "level"), [((), 0.95), (("--level", 0.8), 0.8)])
def test_level_picks_the_conformal_rank(report, snapshots, recovery, words, level):
    held = cr.fit(snapshots, recovery.sensors, method="mean-square", holdout=20)
    held.save("model.npz")
    found = report("predict", "model.npz", "log.csv", "--output", "out.npz", *words)
    rank = int(np.ceil(21 * level))
    _, bounds = held.predict(snapshots[:2, SENSORS], return_bounds=True, level=level)
    assert found["bounds"]["level"] == level
    with np.load("out.npz") as written:
        expected = np.sort(held.held_out_errors.errors)[rank - 1]
        np.testing.assert_allclose(written["norm_bound"], expected)
        np.testing.assert_allclose(written["pointwise_bound"], bounds.pointwise)


@pytest.mark.parametrize(
    ("words", "level"), [((), None), (("--bounds",), 0.95), (("--level", 0.8), 0.8)]
)
def test_a_table_has_bounds_only_on_request(report, snapshots, recovery, words, level):
    report("predict", "model.npz", "log.csv", "--output", "out.csv", *words)
    expected = least_squares_fields(snapshots)[:2]
    if level is not None:
        _, bounds = recovery.predict(snapshots[:2, SENSORS], return_bounds=True, level=level)
        expected = np.column_stack([expected, bounds.pointwise, bounds.norm])
    written = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(written, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("output", "words"),
    [("out.npy", ["--bounds"]), ("out.npz", ["--level", 0.999]), ("out.npz", ["--level", 95])],
)
def test_bounds_that_cannot_be_given_are_refused(cli, recovery, output, words):
    assert cli("predict", "model.npz", "log.csv", "--output", output, *words).status == 2
    assert not Path(output).exists()


@pytest.mark.parametrize(
    ("row", "words", "readings"),
    [
        ("0.5;77;-999", [], [0.5, 77, np.nan]),
        ("0.5;77;-999", ["--missing", 77], [0.5, np.nan, -999]),
        ("0.5;77;-999", ["--missing", 77, "--missing", -999], [0.5, np.nan, np.nan]),
        ("0.5;77;-999", ["--missing", "77,-999"], [0.5, np.nan, np.nan]),
        ("0.5;77;-999", ["--missing", "none"], [0.5, 77, -999]),
        ("1,250;1,500;1,125", ["--decimal", "comma"], [1.25, 1.5, 1.125]),
        ("1,250;1,500;1,125", ["--decimal", "point"], [1250, 1500, 1125]),
    ],
)
def test_missing_and_decimal_settle_a_table(report, snapshots, recovery, row, words, readings):
    Path("log.csv").write_text(f"a;b;c\n{row}\n")
    np.save("truth.npy", snapshots[:1])
    field = recovery.predict(readings)

    report("predict", "model.npz", "log.csv", "--output", "out.npy", *words)
    np.testing.assert_allclose(np.load("out.npy"), [field])

    found = report("evaluate", "model.npz", "truth.npy", "--readings", "log.csv", *words)
    assert found["errors"] == pytest.approx([np.linalg.norm(field - snapshots[0])])

    columns = report("info", "log.csv", *words)["columns"]
    first = np.array([columns[name]["first"] for name in "abc"], dtype=float)
    np.testing.assert_array_equal(first, readings)


# snapshots and paper


def test_count_is_the_number_of_samples(report):
    board = {"blocks": 1, "cells": 4, "backend": "scikit-fem"}
    report("snapshots", "checkerboard", *flags(board), "--count", 3, "--output", "s.zarr")
    store = cr.open_store("s.zarr")
    problem = cf.checkerboard(1, 4, "scikit-fem")
    np.testing.assert_array_equal(store.parameters, cf.sample(problem.bounds, 3))
    np.testing.assert_allclose(store.snapshots[:], [problem.solve(y) for y in store.parameters])


def test_paper_uses_the_store_that_it_is_given(cli):
    """A store of another problem is refused, and left as it was.

    The record of `paper` in tests/released runs the whole study on a store of this flag.
    """
    cf.make_snapshots(cf.checkerboard(1, 4, "scikit-fem"), "other.zarr", 2)
    options = {"backend": "scikit-fem", "snapshots": "other.zarr", "output": "study"}
    outcome = cli("paper", "--quick", *flags(options))
    assert outcome.status == 2
    assert "other.zarr" in outcome.err
    assert cr.open_store("other.zarr").snapshots.shape == (2, 25)
    assert not list(Path().glob("study/*"))
