import csv
import json

import numpy as np
import pytest
from matplotlib.image import imread

import cvxrecover as cr
import cvxrecover_fem as cf
from cvxrecover.io.sensor_table import read_sensors
from cvxrecover_fem.base import ignoring_zeros
from cvxrecover_fem.paper import figures, study
from cvxrecover_fem.paper.data import StudyData
from cvxrecover_fem.paper.pictures import x_derivative
from cvxrecover_fem.paper.trial import MAPS, Draw, Trial

TINY = study.Size(8, 40, 30, 2, 16, (20, 40), (1,), 0.05)


@pytest.fixture
def tiny(monkeypatch, tmp_path):
    monkeypatch.setattr(study, "QUICK", TINY)
    monkeypatch.setattr(study, "BLOCKS", 2)
    monkeypatch.setattr(study, "SENSORS", 5)
    monkeypatch.chdir(tmp_path)
    return ["paper", "--quick", "--backend", "scikit-fem", "-o", "out"]


def test_the_numbers_are_those_of_plain_fits_and_full_solves(tiny, cli, tmp_path):
    outcome = cli(*tiny, "--seed", 3, "--sensor-seed", 2, "--json")
    assert (outcome.status, outcome.err) == (0, "")
    numbers, out = json.loads(outcome.out), tmp_path / "out"
    assert numbers == json.loads((out / "results.json").read_text())
    for name in study.TABLES:
        rows = list(csv.DictReader((out / f"{name}.csv").read_text().splitlines()))
        assert rows == [{key: str(x) for key, x in row.items()} for row in numbers[name]]
    assert all(imread(out / f"{name}.png").std() > 0.05 for name in figures.FIGURES)

    board = cf.checkerboard(2, 8, "scikit-fem")
    fields = np.array([board.solve(y) for y in np.random.default_rng(3).uniform(-1, 1, (120, 4))])
    (basis, training, test), sensors = np.split(fields, 3), board.random_sensors(5, 2)[:4]
    corners = np.array([board.solve(2.0 * np.array(y) - 1) for y in np.ndindex(2, 2, 2, 2)])
    (n,) = (row["n"] for row in numbers["one_space"] if row["m"] == 4 and row["best"])
    rows = {row["method"]: row for row in numbers["errors"] if row["m"] == 4}
    for method in MAPS:
        source, options = training, {}
        if method == "one-space":
            source, options = basis, {"basis": "greedy", "dimension": n}
        recovery = cr.fit(source, sensors, board.product, method, solver="newton", **options)
        errors = recovery.predict(sensors.measure(test)) - test
        expected = {
            "test": recovery.evaluate(test).max_error,
            "training": recovery.evaluate(training).max_error,
            "corners": recovery.evaluate(corners).max_error,
            "test_l2": np.sqrt(np.diag(errors @ board.mass @ errors.T).max()),
        }
        assert {key: rows[method][key] for key in expected} == pytest.approx(expected, rel=2e-3)

    history = {}
    for row in numbers["convergence"]:
        if row["m"] == 4:
            history.setdefault((row["solver"], row["start"]), []).append(row)
    for start in ("minimum-norm", "one-space"):
        run = history["subgradient", start]
        assert (run[0]["upper"], run[-1]["iterations"]) == pytest.approx(
            (rows[start]["training"], 30)
        )
    optimum = history["newton", "mean-square"][-1]["upper"]
    assert optimum == pytest.approx(rows["worst-case"]["training"], rel=1e-5)
    (found,) = numbers["search"]
    (searched,) = (row for row in numbers["errors"] if row["method"] == "searched")
    assert 0.8 * found["lower"] < searched["corners"] <= found["largest_found"] * (1 + 1e-6)


def test_a_second_run_reuses_the_snapshots_and_other_output_is_kept(
    tiny, cli, monkeypatch, tmp_path
):
    monkeypatch.setattr(figures, "FIGURES", {})
    assert cli(*tiny).status == 0
    (store,) = tmp_path.glob("out/*.zarr")
    cf.make_snapshots(cf.checkerboard(2, 8, "scikit-fem"), store, 130)  # more than the study needs
    chunks = list(tmp_path.glob("out/*.zarr/snapshots/c*"))
    stamps = [chunk.stat().st_mtime_ns for chunk in chunks]
    assert "on the test set" in cli(*tiny).out
    assert chunks
    assert stamps == [chunk.stat().st_mtime_ns for chunk in chunks]

    other = cli(*tiny, "--seed", 1)
    assert (other.status, "--force" in other.err) == (2, True)
    (tmp_path / "out/errors.csv").write_text("mine")
    assert "errors.csv: already exists" in cli(*tiny).err
    assert (tmp_path / "out/errors.csv").read_text() == "mine"

    (tmp_path / "s.csv").write_text("name,index\n" + "".join(f"a{i},{i}\n" for i in range(20, 25)))
    forced = json.loads(
        cli(*tiny, "--force", "--sensors", "s.csv", "--iterations", 7, "--json").out
    )
    assert (forced["settings"]["sensors"], forced["settings"]["iterations"]) == ("s.csv", 7)


def test_the_sensor_file_is_not_replaced_even_by_force(tiny, cli, tmp_path):
    table = "name,index\n" + "".join(f"a{i},{i}\n" for i in range(20, 25))
    (tmp_path / "out").mkdir()
    (tmp_path / "out/errors.csv").write_text(table)
    outcome = cli(*tiny, "--force", "--sensors", "out/errors.csv")
    assert (outcome.status, "also an input" in outcome.err) == (2, True)
    assert (tmp_path / "out/errors.csv").read_text() == table


@pytest.mark.parametrize(("indices", "words"), [([20, 21], "five or more"), (range(5), "boundary")])
def test_unusable_sensors_are_refused_before_any_work(tiny, cli, tmp_path, indices, words):
    (tmp_path / "s.csv").write_text("name,index\n" + "".join(f"a{i},{i}\n" for i in indices))
    outcome = cli(*tiny, "--sensors", "s.csv")
    assert (outcome.status, words in outcome.err) == (2, True)
    assert not (tmp_path / "out").exists()


def test_the_slope_of_a_plane():
    board = cf.checkerboard(2, 4, "scikit-fem")
    plane = board.layout.geometry.points @ [3, -2]
    assert x_derivative(board.layout.geometry, plane) == pytest.approx(3)


def test_the_problem_at_its_true_size_has_the_reference_optimum(shared):
    """The three sets come from the reduced model here, to spare 3,000 full solves."""
    board = cf.checkerboard(4, 128)
    folder = shared / "data/checkerboard"
    sensors = ignoring_zeros(read_sensors(folder / "sensors.csv", board.layout), board)
    fields = np.array([board.solve(y) for y in cf.sample(board.bounds, 150)])
    data = StudyData(board, fields, sensors, lambda text: None)
    draw = Draw.of(data.states_at(cf.sample(board.bounds, 3000, seed=1)))
    for m in (10, 40, 50):
        found = cr.solve_minimax(*Trial(draw, m).minimax_problem(), "newton").upper
        optimum = float(np.load(folder / f"minimax_m{m}.npz")["optimum"])
        assert found == pytest.approx(optimum, rel=2e-3)
