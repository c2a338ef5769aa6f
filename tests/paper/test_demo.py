import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from cvxrecover.errors import InputError
from cvxrecover_fem.paper import demonstration
from cvxrecover_fem.paper.folder import Folder


@pytest.fixture
def small(monkeypatch, tmp_path):
    for name, value in {"BLOCKS": 2, "CELLS": 8, "_TRAINING": 40, "_HELD_OUT": 20}.items():
        monkeypatch.setattr(demonstration, name, value)
    monkeypatch.setattr(demonstration, "_SENSORS", 4)
    monkeypatch.chdir(tmp_path)


def test_the_printed_commands_work_and_a_second_run_keeps_the_users_files(small, cli, tmp_path):
    folder = tmp_path / "-my demo"
    first = cli("demo", "--backend", "scikit-fem", "--output=-my demo")
    assert (first.status, first.err) == (0, "")
    assert "solved by scikit-fem" in first.out
    assert "Proved on the training set only" in first.out
    assert "in the H1_0 norm, which is no proof" in first.out
    commands = [shlex.split(line) for line in first.out.splitlines()[-4:]]
    version = subprocess.run([commands[0][0], "--version"], capture_output=True, check=True)
    assert version.stdout
    assert [cli(*command[1:]).status for command in commands] == [0] * 4
    assert np.load(folder / "fields.npy").shape == (5, 81)
    assert imread(folder / "demo.png").std() > 0.1

    (folder / "sensors.csv").write_text("name,index\nmine,40\n")
    theirs = ("sensors.csv", "fields.npy", "noisy.npz", "report.html")
    before = {name: (folder / name).read_bytes() for name in theirs}
    names = {file.name for file in folder.iterdir()}
    report = json.loads(cli("demo", "--backend", "scikit-fem", "-o", folder, "--json").out)
    assert {file.name for file in folder.iterdir()} == names | {"sensors-2.csv"}
    assert cli(*shlex.split(report["next"][1])[1:]).status == 0
    assert before == {name: (folder / name).read_bytes() for name in theirs}

    # The files alone give the demo's figures.
    files, worst = report["files"], report["maps"][3]
    fitted = cli(
        *("fit", files["snapshots.npy"], "--sensors", files["sensors.csv"]),
        *("--mesh", files["mesh.npz"], "--product", files["product.npz"]),
        *("--method", "worst-case", "-o", "again.npz", "--json"),
    )
    upper = json.loads(fitted.out)["certificate"]["upper"]
    assert [upper, report["certificate"]["upper"]] == pytest.approx([worst["training_error"]] * 2)
    assert worst["training_error"] == min(row["training_error"] for row in report["maps"])
    assert report["maps"][4]["corner_error"] <= report["search"]["upper"] * (1 + 1e-6)


@pytest.mark.dolfinx
def test_dolfinx_is_used_where_it_is_installed(small, cli):
    report = json.loads(cli("demo", "--json").out)
    assert report["backend"] == "DOLFINx"
    assert report["files"]["demo.png"] == "cvxrecover-demo/demo.png"


def test_a_folder_knows_only_its_own_unchanged_files(tmp_path):
    for name in ("kept.txt", "edited.txt"):
        with Folder(tmp_path, "a").writing(name) as path:
            path.write_text("output")
    (tmp_path / "edited.txt").write_text("mine")
    (tmp_path / "copy.txt").write_text("output")
    (tmp_path / "link.txt").symlink_to(tmp_path / "nowhere")
    names = ["kept.txt", "edited.txt", "copy.txt", "link.txt", "new.txt"]
    assert list(filter(Folder(tmp_path, "a").is_free, names)) == ["kept.txt", "new.txt"]
    assert list(filter(Folder(tmp_path, "b").is_free, names)) == ["new.txt"]
    with pytest.raises(InputError, match="is a file"):
        Folder(tmp_path / "kept.txt", "a")
    with pytest.raises(InputError, match="does not exist"):
        Folder(tmp_path / "no" / "such", "a")


def test_the_commands_load_nothing_heavy():
    code = "import sys, cvxrecover_fem.cli.demo, cvxrecover_fem.cli.paper; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "matplotlib", "dolfinx", "cvxpy"} & set(loaded.stdout.split())
