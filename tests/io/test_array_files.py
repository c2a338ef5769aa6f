import h5py
import numpy as np
import pytest
import scipy.io

import cvxrecover as cr
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io import contents, snapshots
from cvxrecover.io.formats import numpy_files

VALUES = np.random.default_rng(0).normal(size=(7, 5))
POINTS = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)])
CELLS = np.array([(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)])


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(array).T for name, array in arrays.items()})


WRITERS = {
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.h5": save_hdf5,
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "v73.mat": save_matlab_73,
}


@pytest.fixture(params=["loaded", "streamed"])
def either_size(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(snapshots, "LOADED_BYTES", 0)
        monkeypatch.setattr(contents, "BLOCK_BYTES", 100)
        monkeypatch.setattr(numpy_files, "BLOCK_BYTES", 1)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("stored", [VALUES, VALUES.T, VALUES.T.copy()], ids=["rows", "F", "C"])
def test_the_mesh_shows_where_the_snapshots_are(tmp_path, either_size, name, stored):
    first = name.endswith(".mat")
    WRITERS[name](tmp_path / name, u=stored, points=POINTS, cells=CELLS + first, t=np.arange(7.0))
    found = cr.read_snapshots(tmp_path / name)
    np.testing.assert_array_equal(found.values, VALUES)
    np.testing.assert_array_equal(found.values[[5, 1, 2], 1:3], VALUES[[5, 1, 2], 1:3])
    assert found.times.tolist() == list(range(7))
    assert found.layout.product("l2").sum() == pytest.approx(1)


def test_a_square_array_on_a_mesh_needs_the_flag(tmp_path):
    np.save(tmp_path / "u.npy", VALUES[:5])
    mesh = Mesh(POINTS, CELLS)
    with pytest.raises(cr.InputError, match="--snapshots-in"):
        cr.read_snapshots(tmp_path / "u.npy", mesh=mesh)
    found = cr.read_snapshots(tmp_path / "u.npy", mesh=mesh, snapshots_in="columns")
    np.testing.assert_array_equal(found.values, VALUES[:5].T)
    again = cr.read_snapshots(tmp_path / "u.npy", like=found.layout)
    np.testing.assert_array_equal(again.values, VALUES[:5].T)


def test_components_are_named_or_asked_for(tmp_path):
    both = np.hstack([VALUES, -VALUES])
    np.savez(
        tmp_path / "named.npz", snapshots=both, points=POINTS, cells=CELLS, components=["u", "p"]
    )
    np.savez(tmp_path / "bare.npz", snapshots=both, points=POINTS, cells=CELLS)
    layout = cr.read_snapshots(tmp_path / "named.npz").layout
    assert cr.sensors_at(layout, POINTS[2], field="p").indices.tolist() == [7]
    assert cr.sensors_at(layout, POINTS[2], component=1).indices.tolist() == [7]
    with pytest.raises(cr.InputError, match="--components"):
        cr.read_snapshots(tmp_path / "bare.npz")
    layout = cr.read_snapshots(tmp_path / "bare.npz", components="interleaved").layout
    assert cr.sensors_at(layout, POINTS[2], component=1).indices.tolist() == [5]


@pytest.mark.parametrize("meshgrid", [False, True])
def test_a_grid_with_time_last(tmp_path, meshgrid):
    x, y, t = np.linspace(0, 1, 4), np.linspace(0, 2, 3), np.arange(6.0)
    u = x[:, None, None] + 10 * y[:, None] + 100 * t
    x, y = np.meshgrid(x, y, indexing="ij") if meshgrid else (x, y)
    scipy.io.savemat(tmp_path / "u.mat", {"x": x, "y": y, "t": t, "u": u})
    found = cr.read_snapshots(tmp_path / "u.mat")
    readings = cr.sensors_at(found.layout, [0.2, 0.7]).measure(found.values)
    np.testing.assert_allclose(readings[:, 0], 7.2 + 100 * t)
    assert found.layout.product("l2").sum() == pytest.approx(2)


def test_series_come_in_natural_order(tmp_path):
    labels = ["0", "0.25", "0.5", "1", "2", "10", "11"]
    for label, row in zip(labels, VALUES, strict=True):
        np.save(tmp_path / f"t_{label}.npy", row)
        np.savetxt(tmp_path / f"t_{label}.csv", np.c_[POINTS, row], header="x,y,p", delimiter=",")
    save_hdf5(tmp_path / "all.h5", **{f"u/{k}": row for k, row in zip(labels, VALUES, strict=True)})
    for name in ("*.npy", "t_*.csv", "all.h5"):
        np.testing.assert_array_equal(cr.read_snapshots(tmp_path / name).values, VALUES)


def test_tables_by_rows_and_by_columns(tmp_path):
    options = {"delimiter": ",", "comments": ""}
    np.savetxt(tmp_path / "rows.csv", np.c_[range(7), VALUES], header="time,a,b,c,d,e", **options)
    np.savetxt(
        tmp_path / "columns.csv", np.c_[POINTS, VALUES.T], header="x,y,0,1,2,3,4,5,6", **options
    )
    rows, columns = (cr.read_snapshots(tmp_path / name) for name in ("rows.csv", "columns.csv"))
    assert np.array_equal(rows.values, VALUES) and np.array_equal(columns.values, VALUES)
    assert rows.layout.labels == tuple("abcde")
    np.testing.assert_array_equal(columns.layout.coordinates(), POINTS)


def test_a_table_with_a_row_for_each_time_and_point(tmp_path):
    rows = np.c_[np.repeat(range(7), 5), np.tile(POINTS, (7, 1)), VALUES.ravel()]
    np.savetxt(tmp_path / "long.csv", rows, header="t,x,y,p", delimiter=",")
    found = cr.read_snapshots(tmp_path / "long.csv")
    assert np.array_equal(found.values, VALUES) and found.times.tolist() == list(range(7))


def test_gaps_stay_or_are_dropped_as_asked(tmp_path, either_size):
    holed = VALUES.copy()
    holed[:, 0] = holed[3, 2] = np.nan
    np.savez(tmp_path / "u.npz", u=holed, points=POINTS, cells=CELLS)
    with pytest.warns(cr.RecoveryWarning, match="first step 3.*--gaps"):
        np.testing.assert_array_equal(cr.read_snapshots(tmp_path / "u.npz").values, holed[:, 1:])
    sites = cr.read_snapshots(tmp_path / "u.npz", gaps="drop-sites")
    np.testing.assert_array_equal(sites.values, VALUES[:, [1, 3, 4]])
    steps = cr.read_snapshots(tmp_path / "u.npz", gaps="drop-steps")
    np.testing.assert_array_equal(steps.values, np.delete(VALUES, 3, 0)[:, 1:])
    np.save(tmp_path / "held.npy", VALUES)
    held = cr.read_snapshots(tmp_path / "held.npy", like=sites.layout)
    np.testing.assert_array_equal(held.values, sites.values)


def test_held_out_points_in_another_order_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", u=VALUES, points=POINTS)
    np.savez(tmp_path / "b.npz", u=VALUES, points=POINTS[::-1])
    with pytest.raises(cr.InputError, match="another order"):
        cr.read_snapshots(tmp_path / "b.npz", like=cr.read_snapshots(tmp_path / "a.npz").layout)


def test_unreadable_files_are_named(tmp_path):
    np.save(tmp_path / "pickled.npy", np.array([{"a": 1}, None]))
    np.save(tmp_path / "complex.npy", VALUES * 1j)
    np.save(tmp_path / "cut.npy", VALUES)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-9])
    np.savez(tmp_path / "two.npz", u=VALUES, p=VALUES)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("u", (10**9, 10**4), "f8", chunks=(1, 100))
    expected = {"pickled.npy": "never unpickled", "complex.npy": "complex", "cut.npy": "cut short"}
    expected |= {"two.npz": "--field", "huge.h5": "GB", "absent.npy": "no such file"}
    for suffix in ("npz", "mat", "h5", "nc", "xdmf", "vtu", "vtk", "pvd", "xlsx"):
        (tmp_path / f"noise.{suffix}").write_bytes(b"PK not what it says" * 20)
        expected[f"noise.{suffix}"] = "cannot be read|pip install"
    for name, message in expected.items():
        with pytest.raises(cr.InputError, match=f"{name}: .*({message})"):
            cr.read_snapshots(tmp_path / name)


def test_numbered_columns_above_whole_numbers(tmp_path):
    counts, path = np.random.default_rng(0).integers(10, 99, (6, 5)), tmp_path / "counts.csv"
    np.savetxt(path, counts, "%d", ",", header="0,1,2,3,4", comments="")
    with pytest.warns(cr.RecoveryWarning, match="taken as the header"):
        np.testing.assert_array_equal(cr.read_snapshots(path).values, counts)
    np.savetxt(path, np.c_[:6, counts], "%d", ",", header=",0,1,2,3,4", comments="")
    np.testing.assert_array_equal(cr.read_snapshots(path).values, counts)
    np.savetxt(path, counts[:, :3], "%d", ",", header="0,1,2", comments="")
    with pytest.warns(cr.RecoveryWarning, match="taken as data"):
        assert cr.read_snapshots(path).values.shape == (7, 3)
