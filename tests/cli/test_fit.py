"""`fit` and `evaluate` as a user runs them."""

import json

import numpy as np
import pytest
from scipy import sparse

import cvxrecover as cr


@pytest.fixture
def files(bumps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("train.npy", bumps(80))
    np.savez("test.npz", snapshots=bumps(20, seed=1))
    np.savetxt("train.csv", bumps(80), delimiter=",")
    (tmp_path / "sensors.csv").write_text("name,index\nleft,15\nmid,30\nright,45\n")
    sparse.save_npz("gram.npz", sparse.diags_array(np.linspace(1, 2, 60)).tocsr())
    return tmp_path


@pytest.mark.parametrize("snapshots", ["train.npy", "train.csv"])
def test_from_snapshots_to_fields_and_errors(cli, files, bumps, snapshots):
    options = ["--sensors", "sensors.csv", "--product", "gram.npz", "--method", "worst-case"]
    report = json.loads(cli("fit", snapshots, *options, "-o", "model.npz", "--json").out)
    same = cr.fit(bumps(80), [15, 30, 45], np.linspace(1, 2, 60), "worst-case")
    assert report["certificate"]["upper"] == pytest.approx(same.certificate.upper, rel=1e-6)

    truth = bumps(20, seed=1)
    np.savetxt(
        "log.csv", truth[:, [45, 15, 30]], delimiter=",", header="right,left,mid", comments=""
    )
    assert cli("predict", "model.npz", "log.csv", "-o", "fields.npy").status == 0
    errors = np.sqrt((np.load("fields.npy") - truth) ** 2 @ np.linspace(1, 2, 60))
    for extra in ([], ["--readings", "log.csv"]):
        found = json.loads(cli("evaluate", "model.npz", "test.npz", "--json", *extra).out)
        np.testing.assert_allclose(found["errors"], errors)
    evaluated = cli("evaluate", "model.npz", "test.npz").out
    assert f"{errors.max():.4g}" in evaluated
    assert "Proved on the training set only" in evaluated
    assert "Proved on the training set only" in " ".join(cli("info", "model.npz").out.split())


def test_a_fragile_map_is_warned_of_until_noise_is_given(cli, files):
    (files / "close.csv").write_text("name,index\n" + "".join(f"s{i},{i}\n" for i in range(25, 33)))
    fit = [
        "fit",
        "train.npy",
        "--sensors",
        "close.csv",
        "--method",
        "mean-square",
        "--force",
        "-o",
        "m.npz",
    ]
    assert "fit again with --noise" in cli(*fit).err
    np.save("covariance.npy", 1e-4 * np.eye(8))
    for noise in ("0.01", ",".join(["0.01"] * 8), "covariance.npy"):
        done = cli(*fit, "--noise", noise, "--json")
        assert (done.err, json.loads(done.out)["noise"]) == ("", pytest.approx([0.01] * 8))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_groups_come_from_a_file(cli, files, encoding):
    (files / "runs.txt").write_text("".join(f"Lüfter {i // 10}\r\n" for i in range(80)), encoding)
    done = cli(
        "fit",
        "train.npy",
        "--sensors",
        "sensors.csv",
        "--groups",
        "runs.txt",
        "--holdout",
        "0.2",
        "-o",
        "m.npz",
        "--json",
    )
    assert json.loads(done.out)["held_out"]["kind"] == "estimated on 20 snapshots held out by group"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.npy"], "absent.npy"),
        (["nan.npy"], "nan.npy: NaN at row 3, column 4"),
        (["train.npy", "--method", "magic"], "unknown method"),
        (["train.npy", "--noise", "lots"], "--noise lots"),
        (["train.npy", "--search"], "no parametric system"),
        (["train.npy", "--product", "l2"], "mesh"),
        (["train.npy", "-o", "test.npz"], "already exists"),
        (["train.npy", "-o", "train.npy", "--force"], "also an input"),
        (["train.npy", "-o", "nowhere/m.npz"], "does not exist"),
    ],
)
def test_mistakes_get_one_message_and_leave_nothing(cli, files, bumps, arguments, cause):
    spoilt = bumps(10)
    spoilt[3, 4] = np.nan
    np.save("nan.npy", spoilt)
    before = {file: file.read_bytes() for file in files.iterdir()}
    done = cli("fit", "--sensors", "sensors.csv", "-o", "model.npz", *arguments)
    assert (done.status, done.out) == (2, "")
    assert cause in done.err and done.err.count("\n") == 1
    assert {file: file.read_bytes() for file in files.iterdir()} == before


def test_search_and_inversion_from_a_store(cli, files):
    cli(
        "snapshots",
        "checkerboard",
        "--blocks",
        2,
        "--cells",
        8,
        "--backend",
        "scikit-fem",
        "-n",
        30,
        "-o",
        "s.zarr",
    )
    (files / "points.csv").write_text(
        "name,x,y\na,.25,.25\nb,.75,.25\nc,.25,.75\nd,.75,.75\ne,.5,.5\n"
    )
    fit = ["fit", "s.zarr", "--sensors", "points.csv", "--json"]
    searched = json.loads(cli(*fit, "--search", "-o", "search.npz").out)
    cli(*fit, "--method", "inversion", "-o", "inversion.npz")
    errors = [
        json.loads(cli("evaluate", m, "s.zarr", "--json").out)["max_error"]
        for m in ("search.npz", "inversion.npz")
    ]
    assert errors[1] < 1e-6 < errors[0] <= searched["details"]["confirmed_error"]
    assert "which is no proof" in cli("evaluate", "search.npz", "s.zarr").out
    assert " on 20 of them" in cli("info", "inversion.npz").out
    assert (
        "trains on samples" in cli(*fit, "--search", "--method", "mean-square", "-o", "m.npz").err
    )


@pytest.mark.parametrize("source", ["runs/*.npz", "runs"])
def test_force_spares_the_files_of_a_series(cli, files, bumps, source):
    output = "runs/1.npz"
    (files / "runs").mkdir()
    for step, snapshot in enumerate(bumps(8)):
        np.savez(f"runs/{step}.npz", u=snapshot)
    before = (files / output).read_bytes()
    found = cli("fit", source, "--sensors", "sensors.csv", "-o", output, "--force")
    assert (found.status, (files / output).read_bytes()) == (2, before)
    assert "also an input" in found.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--product", "test.npz:snapshots"], "also an input"),
        (["--report", "page.pdf"], "end its name in .html"),
        (["--noise", "0,05"], "write 0.05"),
        (["--sensors", "15,30"], "give a file"),
        (["--groups", "sensors.csv"], "sensors.csv: has 4 lines"),
    ],
)
def test_slips_in_options_are_named(cli, files, options, cause):
    fit = ["fit", "train.npy", "--sensors", "sensors.csv", "-o", "test.npz", "--force"]
    found = cli(*fit, *options)
    assert found.status == 2
    assert cause in found.err


def test_evaluate_reads_fields_in_the_order_of_the_model(cli, files, bumps):
    np.savez("two.npz", u=bumps(40), p=3 * bumps(40) ** 2)
    (files / "two.csv").write_text("name,index,field\na,15,u\nb,30,p\n")
    options = ["--sensors", "two.csv", "--method", "mean-square", "-o", "m.npz"]
    cli("fit", "two.npz", "--field", "u,p", *options)
    found = json.loads(cli("evaluate", "m.npz", "two.npz", "--field", "p,u", "--json").out)
    assert found["max_error"] == pytest.approx(cr.load("m.npz").training_errors.max_error)
