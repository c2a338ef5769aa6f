"""Reading stores, which needs neither DOLFINx nor MPI."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import cvxrecover as cr
import cvxrecover_fem as cf
from cvxrecover.io.store.reader import is_store, open_store

# The 2 × 2 checkerboard on 4 × 4 cells with three sensors, as version 1 wrote it. Of six samples,
# number 2 failed and number 5 is pending. Never write it again: it stands for users' stores.
FIXTURE = Path(__file__).parents[1] / "fixtures" / "store_v1.zarr"
pytestmark = pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "copy.zarr"))


def test_version_1_still_opens(solve_system):
    store, board = open_store(FIXTURE), cf.checkerboard(2, 4, "scikit-fem")
    facts = store.describe()
    assert [facts[key] for key in ("version", "snapshots", "failed", "pending")] == [1, 4, 1, 1]
    assert list(store.failures) == [2]
    fields = np.array([board.solve(y) for y in store.parameters])
    np.testing.assert_allclose(store.snapshots, fields, atol=1e-15)
    np.testing.assert_allclose(solve_system(store.system, store.parameters[1]), fields[1])
    np.testing.assert_allclose(store.layout.geometry.points, board.layout.geometry.points)
    assert abs(store.product - board.product).max() < 1e-14
    np.testing.assert_allclose(
        store.representers @ store.product, board.random_sensors(3).matrix.toarray(), atol=1e-15
    )
    assert store.sensors.names == ("s1", "s2", "s3")


def test_opening_imports_no_solver(launch):
    script = (
        "import sys; from cvxrecover import open_store\n"
        "s = open_store(sys.argv[1]); s.snapshots[:], s.layout, s.sensors, s.system\n"
        "print(sorted({'dolfinx', 'mpi4py', 'cvxrecover_fem'} & set(sys.modules)))"
    )
    assert launch(1, "-c", script, FIXTURE).stdout == "[]\n"


def test_rows_are_indexed_like_an_array():
    with pytest.warns(cr.RecoveryWarning) as warnings:
        rows = open_store(FIXTURE).snapshots
    assert ["not solved yet" in str(warning.message) for warning in warnings] == [True, False]
    array = np.asarray(rows)
    assert (rows.shape, rows.dtype, len(rows)) == ((4, 25), float, 4)
    for which in (1, -1, slice(1, 3), slice(3, 99), slice(9, 12), [3, 0, 0], np.s_[::-1, 6:9]):
        np.testing.assert_array_equal(rows[which], array[which], strict=True)


def test_a_newer_version_is_refused(copy):
    header = json.loads((copy / "zarr.json").read_text())
    header["attributes"]["cvxrecover_store"] = {"version": 2}
    (copy / "zarr.json").write_text(json.dumps(header))
    with pytest.raises(cr.InputError, match=r"format 2.*upgrade"):
        open_store(copy)


@pytest.mark.parametrize("harm", ["remove", "cut", "flip"])
@pytest.mark.parametrize(
    "file",
    ["zarr.json", "snapshots/c.0.0", "parameters/c.0.0", "contents/product.0/c.0"],
)
def test_damage_is_named(copy, file, harm):
    data = (copy / file).read_bytes()
    middle = 0 if file == "zarr.json" else len(data) // 2
    if harm == "remove":
        (copy / file).unlink()
    else:
        rest = bytes([data[middle] ^ 4]) + data[middle + 1 :] if harm == "flip" else b""
        (copy / file).write_bytes(data[:middle] + rest)
    with pytest.raises(cr.InputError, match=r"copy\.zarr: the store is damaged"):
        store = open_store(copy)
        np.asarray(store.snapshots) @ store.product


def test_other_things_are_not_stores(tmp_path):
    zarr.open_group(tmp_path / "other.zarr", mode="w")
    (tmp_path / "file").write_text("text")
    for name in ("other.zarr", "file", "absent"):
        assert not is_store(tmp_path / name)
        with pytest.raises(cr.InputError, match="makes one"):
            open_store(tmp_path / name)
