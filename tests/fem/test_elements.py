"""Sensors by position on a problem's layout, against DOLFINx's own evaluation and assembly."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest

import cvxrecover as cr
import cvxrecover_fem as cf
from cvxrecover._records import decode, encode

pytestmark = pytest.mark.dolfinx
if importlib.util.find_spec("dolfinx"):
    from mpi4py import MPI  # isort: skip
    import basix.ufl
    from dolfinx import fem, io, mesh


def make_mesh(cell, degree=1):
    """A distorted unit box. With a map of `degree` above 1, its cells are curved."""
    if cell == "interval":
        box = mesh.create_unit_interval(MPI.COMM_SELF, 6)
    elif cell in ("triangle", "quadrilateral"):
        box = mesh.create_unit_square(MPI.COMM_SELF, 4, 3, mesh.to_type(cell))
    else:
        box = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.to_type(cell))
    dimension = box.geometry.dim
    nodes = fem.functionspace(box, ("Lagrange", degree))
    points = nodes.tabulate_dof_coordinates()[:, :dimension]
    points = points + 0.1 * np.sin(3 * np.roll(points, 1, axis=1) + points)
    element = basix.ufl.element("Lagrange", cell, degree, shape=(dimension,))
    return mesh.create_mesh(MPI.COMM_SELF, nodes.dofmap.list.astype(np.int64), element, points)


def problem_on(space, **options):
    return cf.Problem(space, [cf.Parameter(space.mesh, "k", 0, 1)], solve=print, **options)


def places_in(domain, count=40):
    """Random positions (count, 3), and the cell of each."""
    rng = np.random.default_rng(0)
    corners = basix.geometry(domain.basix_cell())
    references = rng.dirichlet(np.full(len(corners), 0.5), count) @ corners
    cells = rng.integers(len(domain.geometry.dofmaps[0]), size=count, dtype=np.int32)
    push = domain.geometry.cmaps[0].push_forward
    nodes = domain.geometry.x[domain.geometry.dofmaps[0][cells]]
    return np.vstack([push(x[None], at) for x, at in zip(references, nodes, strict=True)]), cells


def assert_reads_as_dolfinx(problem, layout):
    field = np.random.default_rng(1).normal(size=layout.size)
    positions, cells = places_in(problem.space.mesh)
    exact = problem.function(field).eval(positions, cells, tol=1e-13, maxit=50)
    for component, values in enumerate(exact.T):
        sensors = cr.sensors_at(layout, positions, component=component)
        np.testing.assert_allclose(sensors.measure(field), values, rtol=0, atol=1e-11)


@pytest.mark.parametrize("map_degree", [1, 2, 3])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_point_sensors_equal_dolfinx(cell, map_degree):
    domain = make_mesh(cell, map_degree)
    vector = ("Lagrange", 2, (2,))
    for element in (
        ("Lagrange", 1),
        vector,
        ("Lagrange", 3),
        ("Lagrange", 5),
        ("DG", 0),
        ("DG", 2),
    ):
        problem = problem_on(fem.functionspace(domain, element))
        arrays = {}
        assert_reads_as_dolfinx(problem, decode(encode(problem.layout, arrays, "layout"), arrays))


def test_prisms():
    problem = problem_on(fem.functionspace(make_mesh("prism", 2), ("Lagrange", 2)))
    assert_reads_as_dolfinx(problem, problem.layout)


@pytest.mark.parametrize(("variant", "degree"), [("equispaced", 4), ("gl_centroid", 1)])
def test_other_placings_of_the_nodes(variant, degree):
    element = basix.ufl.element(
        "DG", "triangle", degree, lagrange_variant=basix.LagrangeVariant[variant]
    )
    problem = problem_on(fem.functionspace(make_mesh("triangle"), element))
    assert_reads_as_dolfinx(problem, problem.layout)


@pytest.mark.parametrize(
    ("cell", "map_degree", "element"),
    [
        ("triangle", 2, ("Lagrange", 3)),
        ("triangle", 2, ("DG", 0)),
        ("quadrilateral", 1, ("Lagrange", 2, (2,))),
        ("tetrahedron", 1, ("Lagrange", 2)),
    ],
)
def test_gaussians_and_the_l2_product_equal_dolfinx(cell, map_degree, element):
    problem = problem_on(fem.functionspace(make_mesh(cell, map_degree), element))
    np.testing.assert_allclose(
        problem.layout.geometry.mass().toarray(),
        problem.mass.toarray()[:: problem.space.value_size, :: problem.space.value_size],
        atol=1e-15,
    )
    position = places_in(problem.space.mesh)[0][0]
    own = problem.assemble_sensors({"s": cf.Gaussian(position, 0.3, component=0)})
    found = cr.sensors_at(problem.layout, position, width=0.3, component=0)
    assert abs(found.matrix - own.matrix).max() < 1e-14


def test_the_h1_product_equals_dolfinx_and_takes_a_mask():
    problem = problem_on(fem.functionspace(make_mesh("triangle"), ("Lagrange", 3)))
    assert abs(problem.layout.product("h1") - problem.product).max() < 1e-12

    [field] = problem.layout.fields
    masked = replace(field, sites=field.sites - 1, mask=np.arange(field.sites) == 20)
    layout = replace(problem.layout, fields=(masked,))
    assert abs((layout.product("h1") - layout.product("l2")).sum(axis=1)).max() < 1e-12


def test_a_first_order_layout_is_stored_as_it_always_was():
    layout = problem_on(fem.functionspace(make_mesh("quadrilateral"), ("Lagrange", 1))).layout
    assert list(encode(layout.geometry, {}, "")["fields"]) == ["points", "cells", "cell_numbers"]


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_quadratic_files_that_dolfinx_writes(tmp_path, cell, suffix):
    pytest.importorskip("pyvista")
    domain = make_mesh(cell, 2)
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 2)), name="u")
    function.x.array[:] = np.random.default_rng(1).normal(size=len(function.x.array))
    path = tmp_path / f"u.{suffix}"
    with (io.VTKFile if suffix == "pvd" else io.XDMFFile)(MPI.COMM_SELF, path, "w") as file:
        if suffix == "xdmf":
            file.write_mesh(domain)
        file.write_function(function)
    data = cr.read_snapshots(path, "u")
    positions, cells = places_in(domain)
    exact = function.eval(positions, cells, tol=1e-13, maxit=50)[:, 0]
    found = cr.sensors_at(data.layout, positions).measure(data.values[0])
    np.testing.assert_allclose(found, exact, atol=1e-10)
