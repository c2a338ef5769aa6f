"""Cells of second order, against VTK and closed forms."""

from math import factorial, prod

import numpy as np
import pytest
import skfem

import cvxrecover as cr
from cvxrecover.geometry.lagrange import SIMPLICES, quadrature
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.contents import Block
from cvxrecover.io.export import write_fields
from cvxrecover.io.meshes import read_mesh

# The shape of each of VTK's cells, and its number of nodes.
CELLS = {
    "QuadraticEdge": ("line", 3),
    "QuadraticTriangle": ("triangle", 6),
    "QuadraticQuad": ("quad", 8),
    "BiQuadraticQuad": ("quad", 9),
    "QuadraticTetra": ("tetra", 10),
    "QuadraticWedge": ("wedge", 15),
    "BiQuadraticQuadraticWedge": ("wedge", 18),
    "QuadraticHexahedron": ("hexahedron", 20),
    "TriQuadraticHexahedron": ("hexahedron", 27),
    "LagrangeCurve": ("line", 3),
    "LagrangeTriangle": ("triangle", 6),
    "LagrangeQuadrilateral": ("quad", 9),
    "LagrangeTetra": ("tetra", 10),
    "LagrangeWedge": ("wedge", 18),
    "LagrangeHexahedron": ("hexahedron", 27),
}


def vtk_cell(name, count):
    """The cell, and its nodes (count, 3) in the reference cell."""
    cell = getattr(pytest.importorskip("vtkmodules.vtkCommonDataModel"), f"vtk{name}")()
    cell.GetPointIds().SetNumberOfIds(count)
    cell.GetPoints().SetNumberOfPoints(count)
    if name in ("LagrangeQuadrilateral", "LagrangeWedge", "LagrangeHexahedron"):
        cell.SetUniformOrderFromNumPoints(count)
    cell.Initialize()
    return cell, np.reshape(cell.GetParametricCoords(), (-1, 3))


def save_cell(path, cell, points, values):
    pyvista = pytest.importorskip("pyvista")
    grid = pyvista.UnstructuredGrid(
        [len(points), *range(len(points))], [cell.GetCellType()], points
    )
    grid.point_data["u"] = values
    grid.save(path)


def integral(shape, powers):
    """Of the monomial with these `powers` over the reference cell, by Dirichlet's formula."""
    return prod(
        prod(factorial(powers[axis]) for axis in axes)
        / factorial(sum(powers[axis] for axis in axes) + len(axes))
        for axes in SIMPLICES[shape]
    )


@pytest.mark.parametrize("name", CELLS)
def test_a_curved_cell_from_a_file_is_read_as_vtk_does_and_survives_export(name, tmp_path):
    cell, nodes = vtk_cell(name, CELLS[name][1])
    rng = np.random.default_rng(0)
    used = np.arange(3) < cell.GetCellDimension()
    points = nodes + 0.03 * rng.uniform(-1, 1, nodes.shape) * used
    values = rng.normal(size=len(nodes))
    weights = [0.0] * len(nodes)
    cell.InterpolateFunctions([0.2, 0.3, 0.15] * used, weights)
    save_cell(tmp_path / "in.vtu", cell, points, values)

    data = cr.read_snapshots(tmp_path / "in.vtu")
    layouts = [data.layout]
    for output in ("out.vtu", "out.xdmf"):
        written = write_fields(tmp_path / output, data.layout, [Block(data.values)])
        layouts.append(cr.read_snapshots(written).layout)
    for layout in layouts:
        sensors = cr.sensors_at(layout, [weights @ points])
        np.testing.assert_allclose(sensors.matrix.toarray()[0], weights, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in CELLS if "Lagrange" not in name])
def test_mass_and_stiffness_are_exact_on_a_parabola(name):
    shape, count = CELLS[name]
    mesh = cr.Mesh(vtk_cell(name, count)[1], [range(count)])
    for axis, x in enumerate(mesh.points.T):
        powers = np.eye(3, dtype=int)[axis]
        assert x**2 @ mesh.mass() @ x**2 == pytest.approx(integral(shape, 4 * powers))
        assert x**2 @ mesh.stiffness() @ x**2 == pytest.approx(4 * integral(shape, 2 * powers))


@pytest.mark.parametrize("shape", SIMPLICES)
def test_quadrature_is_exact_at_its_degree(shape):
    places, weights = quadrature(shape, 9)
    powers = [4, 3, 2][: places.shape[1]]
    assert weights @ (places**powers).prod(axis=1) == pytest.approx(integral(shape, powers), 1e-12)


def test_a_cubic_tetrahedron_is_not_taken_for_a_20_node_hexahedron(tmp_path):
    cell, nodes = vtk_cell("LagrangeTetra", 20)
    save_cell(tmp_path / "cubic.vtu", cell, nodes, nodes[:, 0])
    with pytest.warns(cr.RecoveryWarning, match="type 71 with 20 nodes are not read"):
        assert not cr.read_snapshots(tmp_path / "cubic.vtu").layout.geometry.cells


def test_a_gaussian_narrower_than_the_mesh_reads_its_point():
    """The basis function of a corner of a 6-node triangle has the integral zero."""
    points = np.array([[0, 0], [2, 0], [0, 2], [1, 0], [1, 1], [0, 1]])
    layout = Layout.of(cr.Mesh(points, {"triangle6": [range(6)]}))
    with pytest.warns(cr.RecoveryWarning, match="too small for the mesh"):
        sensors = cr.sensors_at(layout, [0.1, 0.2], width=0.01)
    assert sensors.measure(points.prod(axis=1)) == pytest.approx(0.02)


@pytest.mark.parametrize(("code", "count"), [(18, 15), (13, 18)])
def test_gmsh_wedges(code, count, tmp_path):
    corners = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))])
    groups = ["01", "02", "03", "12", "14", "25", "34", "35", "45", "0143", "0253", "1254"]
    centres = [corners[list(map(int, group))].mean(axis=0) for group in groups]
    points = np.vstack([corners, centres])[:count]
    nodes = "".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(points, 1))
    cell = " ".join(str(i + 1) for i in range(count))
    (tmp_path / "m.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{count}\n{nodes}$EndNodes\n"
        f"$Elements\n1\n1 {code} 2 1 1 {cell}\n$EndElements\n"
    )
    sensors = cr.sensors_at(read_mesh(tmp_path / "m.msh"), [0.2, 0.3, 0.4])
    assert sensors.measure(points.sum(axis=1) ** 2) == pytest.approx(0.81)


@pytest.mark.parametrize("thickness", [1e-1, 1e-2, 1e-4])
def test_sensors_find_their_place_in_thin_curved_cells(thickness):
    """A boundary layer around half a cylinder. Its cells bend by far more than their thickness."""
    flat = skfem.MeshTri.init_tensor(np.linspace(0, 3, 9), np.linspace(0, 1, 5))
    basis = skfem.Basis(flat, skfem.ElementTriP2())
    angles, heights = basis.doflocs
    points = (1 + thickness * heights[:, None]) * np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = cr.Mesh(points, {"triangle6": basis.element_dofs.T})
    exact = basis.probes(np.random.default_rng(0).random((2, 200)) * [[3], [1]])
    assert abs(cr.sensors_at(mesh, exact @ points).matrix - exact).max() < 1e-9
