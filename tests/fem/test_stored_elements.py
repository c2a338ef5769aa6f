"""Stores of degree 2 and above, with and without a description of their elements."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import cvxrecover as cr
import cvxrecover_fem as cf
from cvxrecover.geometry.elements import first_order_tiles
from cvxrecover.geometry.lagrange import LagrangeBasis, lattice
from cvxrecover.geometry.untile import untile
from cvxrecover.io.store.resuming import ResumedStore
from cvxrecover.io.store.writer import StoreWriter

# Both hold four samples of `rigged.quadratic` and the sensors of TABLE. The first was written
# before layouts held elements. Never write them again: they stand for users' stores.
WITHOUT = Path(__file__).parents[1] / "fixtures" / "store_v1_quadratic.zarr"
WITH = WITHOUT.with_name("store_v1_elements.zarr")
TABLE = "name,x,y,width\na,0.07,0.6,0\nb,0.77,0.31,0\nc,0.55,0.6,0.2\n"
PLACES = np.random.default_rng(0).random((20, 2))


def copy_of(store, folder):
    return Path(shutil.copytree(store, folder / "copy.zarr"))


@pytest.mark.parametrize("path", [WITHOUT, WITH])
def test_sensors_on_a_stored_layout_read_the_exact_solution(path):
    store = cr.open_store(path)
    x = PLACES[:, 0]
    readings = cr.sensors_at(store.layout, PLACES).measure(store.snapshots[:])
    np.testing.assert_allclose(readings, x * (2 - x) / store.parameters, rtol=1e-12)


@pytest.mark.parametrize("path", [WITHOUT, WITH])
def test_a_table_on_the_command_line_and_the_saved_model(path, cli, launch, tmp_path):
    (tmp_path / "s.csv").write_text(TABLE)
    options = ("--sensors", tmp_path / "s.csv", "--method", "mean-square", "--noise", "1e-3")
    assert cli("fit", path, *options, "-o", tmp_path / "m.npz").status == 0
    model = cr.load(tmp_path / "m.npz")
    x, y = model.layout.geometry.points.T
    np.testing.assert_allclose(model.sensors.measure(x * y)[:2], [0.07 * 0.6, 0.77 * 0.31])
    np.testing.assert_allclose(cr.sensors_at(model.layout, PLACES).measure(x * y), PLACES.prod(1))

    script = (
        "import sys; import cvxrecover as cr\n"
        "model = cr.load(sys.argv[1]); model.predict([0.1, 0.6, 0.5])\n"
        "assert 'skfem' not in sys.modules\n"
        "cr.sensors_at(model.layout, [0.3, 0.3], 0.2)\n"
        "print(sorted({'dolfinx', 'basix'} & set(sys.modules)))"
    )
    assert launch(1, "-c", script, tmp_path / "m.npz").stdout == "[]\n"


@pytest.mark.parametrize("rows", [[0, 1], [2]], ids=["points", "gaussian"])
def test_stored_sensors_that_interpolate_linearly_are_warned_of(rows, tmp_path):
    path = copy_of(WITHOUT, tmp_path)

    def keep_sensors_of(source):
        stored = ResumedStore(source).stored_sensors
        chosen = cr.Sensors(stored.matrix[rows], positions=stored.positions[rows])
        StoreWriter(path).keep("sensors", chosen)

    keep_sensors_of(WITHOUT)
    with pytest.warns(cr.RecoveryWarning, match="interpolate linearly in elements of degree 2"):
        assert len(cr.open_store(path).sensors) == len(rows)
    keep_sensors_of(WITH)
    with warnings.catch_warnings(action="error"):
        assert len(cr.open_store(path).sensors) == len(rows)


def test_elements_that_cannot_be_told_are_warned_of(tmp_path):
    path = copy_of(WITHOUT, tmp_path)
    StoreWriter(path).keep("product", sparse.csr_array(np.eye(35) + 1))
    with pytest.warns(cr.RecoveryWarning, match="does not describe them"):
        assert cr.open_store(path).layout.size == 35


@pytest.mark.dolfinx
def test_a_store_without_elements_resumes(rigged, tmp_path):
    path = copy_of(WITHOUT, tmp_path)
    table = tmp_path / "s.csv"
    table.write_text(TABLE)
    with pytest.warns(cr.RecoveryWarning, match="keeps the sensors it was made with"):
        store = cf.make_snapshots(f"{rigged}:quadratic", path, 6, sensors=table)
    assert len(store.snapshots) == 6
    table.write_text(TABLE.replace("0.77", "0.78"))
    with pytest.raises(cr.InputError, match="other sensors"):
        cf.make_snapshots(f"{rigged}:quadratic", path, 6, sensors=table)


@pytest.mark.parametrize("shape", ["triangle", "quad"])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_elements_are_found_again_around_a_ring(shape, degree):
    """On a ring, tiles can be grouped in several ways, and only the product tells the true one."""
    angles = np.arange(6) * np.pi / 3
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    quads = np.array([[i, (i + 1) % 6, i + 6, (i + 1) % 6 + 6] for i in range(6)])
    cells = quads if shape == "quad" else np.vstack([quads[:, [0, 1, 3]], quads[:, [0, 2, 3]]])
    places = lattice(shape, degree)
    first_order = LagrangeBasis(shape, 1, lattice(shape, 1))
    everywhere = first_order(places / degree)[0] @ np.vstack([circle, 2 * circle])[cells]
    points, nodes = np.unique(everywhere.reshape(-1, 2).round(12), axis=0, return_inverse=True)
    nodes = nodes.reshape(len(cells), -1)
    tiles = first_order_tiles(shape, places)
    mesh = cr.Mesh(points, {shape: nodes[:, tiles].reshape(-1, tiles.shape[1])})
    gram = np.zeros((len(points), len(points)))
    gram[nodes[:, :, None], nodes[:, None, :]] = 1

    found = untile(mesh, sparse.csr_array(gram))
    if degree == 1:
        assert found is mesh
    else:
        assert sorted(found.elements.nodes.tolist()) == sorted(nodes.tolist())
