"""`cvxrecover snapshots` on one rank."""

import fcntl
import json
import os

import numpy as np
import pytest

import cvxrecover as cr
import cvxrecover_fem as cf
from cvxrecover import open_store

BOARD = ("snapshots", "checkerboard", "--blocks", 2, "--cells", 6, "--backend", "scikit-fem")


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("sampling", ["uniform", "sobol", "latin-hypercube"])
def test_a_store_is_extended_and_keeps_its_rows(cli, sampling):
    options = (*BOARD, "--sampling", sampling, "--seed", 1, "-o", "s.zarr")
    assert "scikit-fem" in cli(*options, "-n", 21).out
    first = open_store("s.zarr").parameters
    assert json.loads(cli(*options, "-n", 40, "--json").out)["snapshots"] == 40
    assert cli(*options).status == 0
    store, board = open_store("s.zarr"), cf.checkerboard(2, 6, "scikit-fem")
    assert (store.parameters[:21] == first).all()
    assert (first == cf.sample(board.bounds, 21, sampling, seed=1)).all()
    assert len(np.unique(store.parameters)) == 160
    assert (store.snapshots[:] == [board.solve(y) for y in store.parameters]).all()
    assert abs(store.sensors.matrix - board.sensors.matrix).max() == 0


def test_other_settings_are_refused_and_change_nothing(cli, tmp_path):
    cli(*BOARD, "-n", 5, "-o", "s.zarr")
    (tmp_path / "sensors.csv").write_text("name,x,y\na,0.5,0.5\n")
    before = contents(tmp_path)
    for change, message in [
        (("--seed", 2), "seed 0, not 2"),
        (("--sampling", "sobol"), "sampling uniform, not sobol"),
        (("--cells", 7), "another mesh"),
        (("--blocks", 3), "other parameters"),
        (("--sensors", "sensors.csv"), "other sensors"),
        (("-n", 3), "already has 5"),
        (("-o", "sensors.csv"), "not a snapshot store"),
        (("-o", "."), "not a snapshot store"),
        (("-o", "no/s.zarr"), "does not exist"),
        (("-n", 0), "at least 1"),
        (("--ranks-per-solve", 2), "cannot form groups"),
    ]:
        outcome = cli(*BOARD, "-n", 9, "-o", "s.zarr", *change)
        assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert contents(tmp_path) == before


def test_a_second_run_is_kept_out(cli):
    cli(*BOARD, "-n", 2, "-o", "s.zarr")
    folder = os.open("s.zarr", os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    assert "another run is writing" in cli(*BOARD, "-n", 4, "-o", "s.zarr").err
    os.close(folder)
    assert cli(*BOARD, "-n", 4, "-o", "s.zarr").status == 0


def test_tables_of_parameters_and_sensors(cli, tmp_path):
    (tmp_path / "y.csv").write_text("y3,y0,y1,y2\n0.4,0.1,0.2,0.3\n-1,1,0,0\n")
    (tmp_path / "sensors.csv").write_text("name,x,y,width,noise\na,0.5,0.5,0,1\nb,0.1,0.2,0.1,2\n")
    options = (*BOARD, "--parameters", "y.csv", "--sensors", "sensors.csv", "-o", "s.zarr")
    assert cli(*options).status == 0
    store = open_store("s.zarr")
    assert store.parameters.tolist() == [[0.1, 0.2, 0.3, 0.4], [1, 0, 0, -1]]
    assert (store.sensors.names, store.sensors.noise.tolist()) == (("a", "b"), [1, 2])
    assert store.sensors.measure(store.snapshots[0])[0] == pytest.approx(store.snapshots[0][24])
    assert not store.representers[:, :7].any()
    assert "leave out --sampling" in cli(*options, "--seed", 1).err
    (tmp_path / "y.csv").write_text("y0,y1,y2,y3\n0,0,0,0\n1,0,0,-1\n0,0,0,1\n")
    assert "other parameters" in cli(*options).err


def test_failed_samples_are_recorded_and_the_rest_go_on(cli, tmp_path):
    np.save("y.npy", [[0, 0, 0, 0], [0, -3, 0, 0], [1, 1, 1, 1]])
    outcome = cli(*BOARD, "--parameters", "y.npy", "-o", "s.zarr")
    assert outcome.status == 0
    assert "y1 = -3 is outside its range" in outcome.err
    assert "1 of 3 samples did not converge" in outcome.err
    store = open_store("s.zarr")
    assert store.failures == {1: "the conductivity 1 + y/2 is not positive"}
    with pytest.warns(cr.RecoveryWarning, match="1 of 3"):
        np.testing.assert_allclose(store.snapshots[0], 1.5 * store.snapshots[1])


def test_a_users_mistake_gets_its_line(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def broken(comm):\n    return {}['mesh']\n\nnumber = 3\n")
    (tmp_path / "typo.py").write_text("\ndef f(:\n")
    for name, message in {
        "mine.py:broken": "mine.py, line 2: KeyError: 'mesh'",
        "mine.py:other": "defines no 'other'; it defines broken",
        "mine.py:number": "returns a cvxrecover_fem.Problem",
        "typo.py:f": "typo.py, line 2: SyntaxError",
        "absent.py:f": "no such file",
        "mine.py": "FILE.py:FUNCTION",
    }.items():
        outcome = cli("snapshots", name, "-o", "s.zarr")
        assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert not (tmp_path / "s.zarr").exists()


def test_runs_without_dolfinx_or_mpi(launch):
    script = (
        "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None, ufl=None)\n"
        "from cvxrecover.cli import main\n"
        "main('snapshots checkerboard --cells 8 -n 3 -o s.zarr'.split())"
    )
    outcome = launch(1, "-c", script)
    assert "Solved by scikit-fem" in outcome.stdout, outcome.stderr
    assert open_store("s.zarr").snapshots.shape == (3, 81)


@pytest.mark.dolfinx
def test_a_changed_equation_is_refused(cli, rigged):
    assert cli("snapshots", f"{rigged}:bar", "-n", 2, "-o", "s.zarr").status == 0
    outcome = cli("snapshots", f"{rigged}:stiffer_bar", "-n", 4, "-o", "s.zarr")
    assert (outcome.status, "another equation" in outcome.err) == (2, True)


@pytest.mark.dolfinx
def test_failed_samples_are_retried_only_on_request(cli, rigged, monkeypatch):
    options = ("snapshots", f"{rigged}:flaky", "-n", 20, "-o", "s.zarr", "--json")
    monkeypatch.setenv("RIG", "diverge 0 0")
    failures = json.loads(cli(*options).out)["failures"]
    large = np.flatnonzero(open_store("s.zarr").planned[:, 0] > 0.5)
    assert [each["sample"] for each in failures] == large.tolist() != []
    monkeypatch.delenv("RIG")
    assert json.loads(cli(*options).out)["failed"] == len(large)
    assert json.loads(cli(*options, "--retry").out)["failed"] == 0
    whole = cf.make_snapshots(f"{rigged}:bar", "whole.zarr", 20)
    np.testing.assert_allclose(open_store("s.zarr").snapshots, whole.snapshots, atol=1e-12)
