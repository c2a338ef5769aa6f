"""A reading flag that has no effect gets a warning, and the command still runs."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy import sparse

import cvxrecover as cr
import cvxrecover_fem as cf
from cvxrecover.io.contents import Block
from cvxrecover.io.export import write_fields

FIT = "--sensors sensors.csv --method mean-square -o new.npz --force"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Files of every kind, all for 25 values."""
    folder = tmp_path_factory.mktemp("files")
    cf.make_snapshots(cf.checkerboard(1, 4, "scikit-fem"), folder / "s.zarr", 3)
    layout = cr.open_store(folder / "s.zarr").layout
    mesh = layout.geometry
    values = np.random.default_rng(0).normal(size=(22, 25))
    np.save(folder / "u.npy", values)
    np.save(folder / "vectors.npy", np.hstack([values, values]))
    np.save(folder / "log.npy", values[:, [6, 12]])
    np.savetxt(folder / "log.csv", values[:, [6, 12]], delimiter=",")
    np.savetxt(folder / "sensors.csv", [6, 12], fmt="%d")
    sparse.save_npz(folder / "gram.npz", sparse.eye_array(25, format="csr"))
    meshio.Mesh(mesh.points, mesh.cells).write(folder / "mesh.msh", "gmsh22")
    write_fields(folder / "u.xdmf", layout, [Block(values)])
    cr.fit(values, [6, 12], method="mean-square").save(folder / "model.npz")
    return folder


@pytest.fixture
def idle_flags(cli, folder, monkeypatch):
    """Run a command that must succeed, and return the flags that it says have no effect."""
    monkeypatch.chdir(folder)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, dpi: Path(path).touch())

    def run(command):
        outcome = cli(*command.split())
        assert outcome.status == 0, outcome.err
        openings = [line.partition("no effect") for line in outcome.err.splitlines()]
        words = [word for opening, found, _ in openings if found for word in opening.split()]
        return {word.rstrip(",") for word in words if word.startswith("--")}

    return run


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("info model.npz", "--field x --mesh absent.msh --missing 1"),
        ("info s.zarr", "--gaps drop-steps --decimal comma"),
        ("info mesh.msh", "--snapshots-in rows"),
        ("info gram.npz", "--components blocks"),
        ("info u.npy", "--missing 1 --decimal point"),
        ("info u.npy", "--components blocks"),
        ("info u.npy --mesh mesh.msh", "--components blocks"),
        (f"fit s.zarr {FIT}", "--snapshots-in columns --components blocks --gaps drop-sites"),
        (f"fit u.xdmf {FIT} --gaps drop-steps", "--snapshots-in columns --components blocks"),
        ("place u.xdmf -n 2 -o placed.csv --holdout 0", "--snapshots-in columns"),
        ("evaluate model.npz s.zarr", "--snapshots-in rows --missing 1 --decimal point"),
        ("evaluate model.npz u.npy --readings log.npy --missing 1", "--decimal point"),
        ("predict model.npz log.npy --missing 1", "--decimal point"),
    ],
)
def test_idle_flags_are_named(idle_flags, command, flags):
    assert idle_flags(f"{command} {flags}") == set(flags.split()[::2])


@pytest.mark.parametrize(
    "command",
    [
        "info log.csv --missing 1 --decimal point",
        "info log.csv --snapshots-in columns",
        "info vectors.npy --mesh mesh.msh --components blocks",
        "info vectors.npy --mesh mesh.msh --components interleaved",
        f"fit u.npy {FIT} --snapshots-in rows --gaps drop-steps --scale auto --mesh mesh.msh",
        "evaluate model.npz u.npy --snapshots-in rows --readings log.csv --decimal point",
        "predict model.npz log.csv --decimal point",
    ],
)
def test_flags_in_use_are_not(idle_flags, command):
    assert not idle_flags(command)
