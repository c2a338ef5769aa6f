"""Commands learn of methods and formats from the registries, and of errors from their codes."""

import json
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.cli.inputs import blaming
from cvxrecover.io import snapshots
from cvxrecover.io.export import output_suffixes
from cvxrecover.methods.mean_square import MeanSquare
from cvxrecover.methods.registry import METHODS

FIT = ("fit", "u.npy", "--sensors", "sensors.csv", "-o", "model.npz")


@pytest.fixture(autouse=True)
def files(bumps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("u.npy", bumps(30, size=12))
    (tmp_path / "sensors.csv").write_text("2\n6\n9\n")


@pytest.fixture
def new_method(monkeypatch):
    @dataclass(frozen=True)
    class Oracle(MeanSquare):
        name = "oracle"
        description = "clairvoyant"
        needs_system = True

    monkeypatch.setitem(METHODS, Oracle.name, Oracle)


def test_help_lists_a_new_method(cli, new_method):
    shown = cli("fit", "--help").out
    assert "oracle" in shown
    assert "clairvoyant" in shown


def test_help_lists_every_output_format(cli):
    shown = cli("predict", "--help").out
    assert all(suffix in shown for suffix in output_suffixes())


def test_a_new_method_says_itself_that_it_needs_a_system(cli, new_method):
    outcome = cli(*FIT, "--method", "oracle, ridge 0.2")
    assert outcome.status == 2
    assert "u.npy: holds no parametric system, which oracle needs" in outcome.err


def test_a_label_carries_options(cli):
    label = "mean-square, ridge 0.2"
    assert json.loads(cli(*FIT, "--method", label, "--json").out)["method"] == label


def test_help_imports_no_more_than_it_shows():
    script = """
import contextlib, io, sys
from cvxrecover.cli import main

for command in ([], ["place"], ["fit"], ["predict"]):
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main([*command, "--help"])
    print(sorted({"numpy", "cvxpy", "sklearn", "matplotlib"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[]", "[]", "['numpy']", "['numpy']"], done.stderr


@pytest.mark.parametrize(
    ("error", "path"),
    [
        (cr.InputError("any words", code="snapshots"), "u.npy"),
        (cr.InputError("any words", code="snapshots", path="step_3.npy"), "step_3.npy"),
        (cr.InputError("words about snapshots"), None),
    ],
)
def test_the_snapshots_are_blamed_by_the_code(error, path):
    with pytest.raises(cr.InputError) as caught, blaming("u.npy"):
        raise error
    assert caught.value.path == path


@pytest.mark.parametrize("code", ["choice-needed", "no-field", "damaged"])
def test_info_knows_an_open_choice_by_the_code(cli, monkeypatch, code):
    def refuse(path, *arguments, **options):
        raise cr.InputError("any words, even --field", path=path, code=code)

    monkeypatch.setattr(snapshots, "read_snapshots", refuse)
    outcome = cli("info", "u.npy", "--json")
    if code == "damaged":
        assert outcome.status == 2
    else:
        assert json.loads(outcome.out)["to_read_it"] == "any words, even --field"
