import itertools

import numpy as np
import pytest
import skfem
from skfem.models import laplace, mass

import cvxrecover as cr
from cvxrecover._records import decode, encode
from cvxrecover.geometry.axis import Axis
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh

CUBE = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


def square(count=5):
    found = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, count)] * 2)
    return Mesh(found.p.T, found.t.T)


def globe(step=5.0):
    north = Axis("lat", np.arange(90 - step / 2, -90, -step), role="latitude")
    return Grid((north, Axis("lon", np.arange(0, 360, step), role="longitude")))


@pytest.mark.parametrize("make", [skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet])
def test_matrices_equal_those_of_a_scikit_fem_mesh(make):
    found = make().refined(2)
    found = make(found.p**1.5, found.t)
    basis = skfem.Basis(found, found.elem())
    mesh = Mesh(found.p.T, found.t.T)
    assert abs(mesh.mass() - mass.assemble(basis)).max() < 1e-14
    assert abs(mesh.stiffness() - laplace.assemble(basis)).max() < 1e-12


@pytest.mark.parametrize(
    ("points", "cells", "measure"),
    [
        (CUBE, {"hexahedron": [range(8)]}, 1),
        (CUBE, {"wedge": [[0, 1, 2, 4, 5, 6], [0, 3, 2, 4, 7, 6]]}, 1),
        (CUBE, {"pyramid": [[0, 1, 2, 3, 4]]}, 1 / 3),
        (
            [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)],
            {"quad": [[3, 2, 1, 0]], "triangle": [[1, 4, 2]]},
            1.5,
        ),
    ],
)
def test_mixed_and_clockwise_cells_are_exact_on_linear_fields(points, cells, measure):
    mesh = Mesh(points, cells)
    used = np.isin(
        np.arange(mesh.count()), np.concatenate([c.ravel() for c in mesh.cells.values()])
    )
    slope = np.array([1.0, 2.0, 3.0])[: mesh.points.shape[1]]
    values = mesh.points @ slope
    assert used @ mesh.mass() @ used == pytest.approx(measure)
    assert mesh.mass("cell").sum() == pytest.approx(measure)
    assert values @ mesh.stiffness() @ values == pytest.approx(measure * slope @ slope)
    assert np.linalg.eigvalsh(mesh.mass().toarray())[0] > 0
    place = np.array([0.3, 0.2, 0.4])[: len(slope)]
    assert cr.sensors_at(mesh, place).measure(values) == pytest.approx(place @ slope)


@pytest.mark.parametrize(
    "name",
    ["QuadraticEdge", "QuadraticTriangle", "QuadraticQuad", "BiQuadraticQuad", "QuadraticTetra",
     "QuadraticHexahedron", "TriQuadraticHexahedron"],
)  # fmt: skip
def test_second_order_cells_interpolate_as_vtk_does(name):
    cell = getattr(pytest.importorskip("vtkmodules.vtkCommonDataModel"), f"vtk{name}")()
    count = cell.GetNumberOfPoints()
    dimension = cell.GetCellDimension()
    mesh = Mesh(np.reshape(cell.GetParametricCoords(), (-1, 3)), [range(count)])
    weights = [0.0] * count
    cell.InterpolateFunctions([0.2, 0.3, 0.1], weights)
    found = cr.sensors_at(mesh, [[0.2, 0.3, 0.1][:dimension]]).matrix.toarray()[0]
    np.testing.assert_allclose(found, weights, atol=1e-12)
    assert np.linalg.eigvalsh(mesh.mass().toarray())[0] > 0


def test_a_curve_in_the_plane_has_its_length_and_takes_sensors_on_the_true_curve():
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    ends = np.column_stack([np.arange(100), np.roll(np.arange(100), -1)])
    ring = Mesh(np.column_stack([np.cos(angles), np.sin(angles)]), ends)
    assert ring.mass().sum() == pytest.approx(200 * np.sin(np.pi / 100))
    reading = cr.sensors_at(ring, [np.cos(1), np.sin(1)]).measure(np.sin(angles))
    assert reading == pytest.approx(np.sin(1), abs=1e-3)
    with pytest.raises(cr.InputError, match="outside"):
        cr.sensors_at(ring, [0.5, 0.5])


def test_point_sensors_equal_scikit_fem_probes_and_read_nodes_exactly():
    mesh = square()
    places = np.random.default_rng(0).random((30, 2))
    basis = skfem.Basis(
        skfem.MeshTri(mesh.points.T, mesh.cells["triangle"].T), skfem.ElementTriP1()
    )
    assert abs(cr.sensors_at(mesh, places).matrix - basis.probes(places.T)).max() < 1e-12
    assert cr.sensors_at(mesh, mesh.points).indices.tolist() == list(range(25))


def test_a_local_average_has_the_moments_of_its_gaussian():
    mesh = square(81)
    sensors = cr.sensors_at(mesh, [[0.5, 0.4], [0.5, 0.4]], width=[0.07, 1e-9])
    x = mesh.points[:, 0]
    np.testing.assert_allclose(sensors.measure(x), 0.5)
    assert sensors.measure((x - 0.5) ** 2)[0] == pytest.approx(0.07**2, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": [[0.5, 0.5], [1.01, 0.5]], "names": ["a", "b"]}, "'b' at .* outside"),
        ({"positions": [[0.5, 0.5, 0.2]]}, "outside"),
        ({"positions": [[0.5]]}, "give x, y"),
        ({"positions": [[0.5, np.nan]]}, "NaN"),
        ({"positions": [[0.5, 0.5]], "width": -1}, "widths"),
        ({"positions": [[0.5, 0.5]], "component": 1}, "from 0 to 0"),
        ({"positions": [[0.5, 0.5]], "field": "p"}, "no field 'p'"),
    ],
)
def test_bad_sensors_are_named(options, message):
    with pytest.raises(cr.InputError, match=message):
        cr.sensors_at(square(), **options)


def test_several_fields_with_scales():
    mesh = square()
    fields = (Field("v", 25, 2), Field("p", 32, location="cell"))
    layout = Layout(fields, mesh).scaled({"p": 10})
    values = np.r_[mesh.points.ravel(), np.full(32, 30.0)]
    assert values @ layout.product("l2") @ values == pytest.approx(2 / 3 + 9)
    assert layout.product("euclidean")[[0, -1]].tolist() == [1, 0.01]
    assert layout.split(values)["v"].tolist() == mesh.points.tolist()
    sensors = cr.sensors_at(layout, [[0.3, 0.6]] * 3, None, ["v", "v", "p"], [0, "y", None])
    np.testing.assert_allclose(sensors.measure(values), [0.3, 0.6, 30])
    with pytest.raises(cr.InputError, match="which field"):
        cr.sensors_at(layout, [[0.3, 0.6]])
    with pytest.raises(cr.InputError, match="use l2"):
        layout.product("h1")


def test_a_global_grid_integrates_on_the_sphere():
    grid = globe(2.0)
    east, north = np.radians(grid.sites()).T
    harmonic = np.cos(north) * np.cos(east)
    radius = 180 / np.pi
    assert grid.mass().sum() == pytest.approx(4 * np.pi * radius**2)
    ratio = (harmonic @ grid.stiffness() @ harmonic) / (harmonic @ grid.mass() @ harmonic)
    assert ratio == pytest.approx(2 / radius**2, rel=1e-3)  # the eigenvalue l(l + 1) / R²


def test_longitudes_wrap_around():
    grid = globe()
    east, north = np.radians(grid.sites()).T
    for width in (0, 3):
        sensors = cr.sensors_at(grid, [[-2, 10], [358, 10]], width)
        expected = np.sin(np.radians(-2)) + np.radians(10)
        np.testing.assert_allclose(sensors.measure(np.sin(east) + north), expected, atol=2e-3)


def test_a_mask_leaves_constants_alone_and_refuses_sensors():
    for geometry in (globe(30.0), square()):
        mask = np.arange(geometry.count()) % 11 == 3
        layout = Layout((Field("t", int((~mask).sum()), mask=mask),), geometry)
        ones = np.ones(layout.size)
        weights = layout.product("l2")
        np.testing.assert_allclose(
            layout.product("h1") @ ones, weights if weights.ndim == 1 else weights @ ones
        )
        with pytest.raises(cr.InputError, match="masked cell of t"):
            cr.sensors_at(layout, geometry.sites()[3])
        beside = 0.3 * geometry.sites()[3] + 0.7 * geometry.sites()[4]
        assert cr.sensors_at(layout, beside).indices.tolist() == [3]


def test_a_band_left_out_of_a_grid_has_no_weight():
    grid = Grid((Axis("x", [0, 1, 2, 50, 51, 52]),))
    assert grid.mass().diagonal().tolist() == [1] * 6
    with pytest.raises(cr.InputError, match="outside"):
        cr.sensors_at(grid, [25])


def test_a_cloud_is_weighed_over_its_hull_and_read_at_its_points():
    cloud = Mesh(list(itertools.product([0, 1, 3], [0, 2])))
    assert Layout.of(cloud).product("l2").sum() == pytest.approx(6)
    with pytest.warns(cr.RecoveryWarning, match="nearest"):
        assert cr.sensors_at(cloud, [2.8, 2]).indices.tolist() == [5]


def test_a_layout_survives_storage():
    mask = np.arange(72) < 5
    layout = Layout((Field("t", 67, scale=2.0, units="K", mask=mask),), globe(30.0))
    arrays = {}
    again = decode(encode(layout, arrays, "layout"), arrays)
    assert np.array_equal(again.product("l2"), layout.product("l2"))
    assert np.array_equal(again.coordinates(), layout.coordinates())


@pytest.mark.parametrize(
    "cells", [[[0, 1, 3]], [[0, 1, -1]], [[0, 0.5, 2]], {"polygon": [[0, 1, 2]]}]
)
def test_bad_cells_are_refused(cells):
    with pytest.raises(cr.InputError, match="mesh cells"):
        Mesh([(0, 0), (1, 0), (0, 1)], cells)
