"""`cvxrecover place`, and `fit` on what it writes."""

import json

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.distance import pdist

import cvxrecover as cr

POINTS = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), axis=-1).reshape(-1, 2)
PLACE = ("place", "plate.npz", "-n", 3, "-o", "sensors.csv")


@pytest.fixture(autouse=True)
def snapshots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 5)) @ np.cos(2 * rng.normal(size=(5, 2)) @ POINTS.T)
    np.savez("plate.npz", snapshots=values, points=POINTS, cells=Delaunay(POINTS).simplices)
    return values


def fitted(cli, sensors="sensors.csv"):
    outcome = cli(
        "fit", "plate.npz", "--sensors", sensors, "-o", "m.npz", "--method", "mean-square"
    )
    assert outcome.status == 0, outcome.err
    return cr.load("m.npz").sensors


def test_fit_takes_the_file_and_there_is_a_picture(cli, snapshots, tmp_path):
    outcome = cli(*PLACE, "--noise", "0.05")
    assert outcome.status == 0 and "largest error" in outcome.out and not outcome.err
    sensors = fitted(cli)
    assert (sensors.indices == cr.place_sensors(snapshots, 3, noise=0.05).indices).all()
    assert sensors.noise.tolist() == [0.05] * 3
    assert (tmp_path / "sensors.png").read_bytes().startswith(b"\x89PNG")


def test_constraints_and_json(cli, tmp_path):
    (tmp_path / "old.csv").write_text("name,x,y\ninlet,0.1,0.1\n")
    outcome = cli(
        *PLACE, "--installed", "old.csv", "--forbid", "y=0.9:", "--min-distance", 0.5, "--json",
        "--at-least", "1@x=0.8:", "--cost", "5@x=0.7:", "--budget", 6,
    )  # fmt: skip
    report, sensors = json.loads(outcome.out), fitted(cli)
    x, y = sensors.positions.T
    assert sensors.names[0] == "inlet" and (x[0], y[0]) == (0.1, 0.1)
    assert (x >= 0.8).sum() == 1 and y.max() < 0.9 and pdist(sensors.positions).min() >= 0.5
    assert [row["x"] for row in report["sensors"]] == pytest.approx(x)
    assert [row["count"] for row in report["study"]["curve"]] == [2, 3]


def test_local_averages_keep_their_width_and_costs_come_from_a_file(cli, tmp_path):
    rows = (f"p{i},{x},{y},{0.1 + i / 100}" for i, (x, y) in enumerate(POINTS[1::6]))
    (tmp_path / "taps.csv").write_text("\n".join(["name,x,y,width", *rows]))
    (tmp_path / "costs.csv").write_text("cost\n9\n1\n9\n1\n9\n1\n")
    options = ("--candidates", "taps.csv", "--cost", "costs.csv", "--budget", 3, "--holdout", 0)
    assert cli(*PLACE, *options).status == 0
    sensors, layout = fitted(cli), cr.read_snapshots("plate.npz").layout
    assert sorted(sensors.names) == ["p1", "p3", "p5"]
    widths = [0.1 + int(name[1]) / 100 for name in sensors.names]
    assert (
        abs(sensors.matrix - cr.sensors_at(layout, sensors.positions, widths).matrix).max() < 1e-12
    )


def test_any_functionals_are_written_as_a_matrix(cli):
    np.save("rays.npy", rays := np.random.default_rng(0).normal(size=(8, 36)))
    assert "end the output in .npz" in cli(*PLACE, "--candidates", "rays.npy").err
    assert cli(*PLACE[:-1], "s.npz", "--candidates", "rays.npy", "--holdout", 0).status == 0
    assert all((row == rays).all(axis=1).any() for row in fitted(cli, "s.npz").matrix.toarray())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--min-distance", 2), "minimum distance of 2"),
        (("--at-most", "x=0:1"), "2@x=0:0.5"),
        (("--allow", "left"), "cannot read 'left'"),
        (("--cost", "nowhere.csv", "--budget", 1), "nowhere.csv"),
        (("--holdout", 0, "--target", 1), "--target needs"),
        (("--picture", "p.doc"), ".png"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_file(cli, tmp_path, options, message):
    outcome = cli(*PLACE, *options)
    assert outcome.status == 2 and message in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["plate.npz"]


@pytest.mark.parametrize("name", ["sensors.csv", "sensors.png"])
def test_nothing_is_overwritten_without_force(cli, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert cli(*PLACE).status == 2 and (tmp_path / name).read_text() == "mine"


def test_the_study_names_the_norm_and_an_idle_cost_is_warned_of(cli):
    outcome = cli(*PLACE, "--product", "l2", "--cost", "5@x=7:", "--budget", 9)
    assert outcome.status == 0 and "the L² norm" in outcome.out and "no effect" in outcome.err
