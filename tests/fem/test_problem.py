"""The protocol, against closed forms and DOLFINx's own solver."""

import importlib.util

import meshio
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import cvxrecover as cr
import cvxrecover_fem as cf

pytestmark = pytest.mark.dolfinx
if importlib.util.find_spec("dolfinx"):
    from mpi4py import MPI  # isort: skip
    import ufl
    from dolfinx import fem, io, mesh, plot
    from dolfinx.fem.petsc import LinearProblem


class Square:
    def __init__(self, degree=1, size=1.0):
        self.mesh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [size, size]], [6, 6])
        self.space = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.k, self.g = cf.Parameter(self.mesh, "k", 1, 2), cf.Parameter(self.mesh, "g", -1, 3)
        self.laplace = ufl.inner(ufl.grad(self.u), ufl.grad(self.v))
        self.size = size

    def side(self, x, value):
        dofs = fem.locate_dofs_geometrical(self.space, lambda p: np.isclose(p[0] / self.size, x))
        return fem.dirichletbc(value, dofs, self.space)

    def problem(self, equation=None, **options):
        """By default −k u'' = 2, u(0) = 5, u(1) = g."""
        if equation is None and "solve" not in options:
            equation = self.k * self.laplace * ufl.dx == 2 * self.v * ufl.dx
        options.setdefault("bcs", [self.side(0, 5.0), self.side(1, self.g)])
        return cf.Problem(self.space, [self.k, self.g], equation, **options)


def parabola(x, k, g):
    return 5 + (g - 5) * x + x * (1 - x) / k


def test_inhomogeneous_dirichlet_data_and_every_kind_of_sensor(solve_system):
    s = Square(degree=2)
    half = mesh.locate_entities(s.mesh, 2, lambda x: x[0] <= 0.5 + 1e-9)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=mesh.meshtags(s.mesh, 2, half, 7))
    sensors = {
        "inside": cf.Point([0.31, 0.77]),
        "on the wall": cf.Point([-1e-9, 0.4]),
        "half": cf.Average(dx(7)),
        "rim": cf.Average(ufl.ds),
        "slope": s.v.dx(0) * dx(7),
        "blob": cf.Gaussian([0.5, 0.5], 0.1),
    }
    problem, (k, g) = s.problem(sensors=sensors, product="h10"), (1.6, 2.0)
    field = problem.solve([k, g])
    np.testing.assert_allclose(field, parabola(problem.layout.geometry.points[:, 0], k, g))
    np.testing.assert_allclose(solve_system(problem.system(), [k, g]), field)

    readings, middle = problem.sensors.measure(field), parabola(0.5, k, g)
    exact = [
        parabola(0.31, k, g),
        5,
        5 + (g - 5) / 4 + 1 / (6 * k),
        (5 + g + 2 * ((5 + g) / 2 + 1 / (6 * k))) / 4,
        middle - 5,
    ]
    np.testing.assert_allclose(readings[:5], exact, rtol=1e-7)
    assert readings[5] == pytest.approx(middle - 0.1**2 / k, rel=1e-4)

    representers = problem.representers(problem.sensors)
    direct = spsolve(problem.product.tocsc(), problem.sensors.matrix.toarray().T).T
    np.testing.assert_allclose(representers, direct, atol=1e-12)
    change = problem.solve([k, g + 1]) - field  # the function x
    assert change @ problem.product @ change == pytest.approx(1.0)


def test_products_and_functions():
    s = Square(degree=2)
    products = {"l2": 1 / 5, "h1": 1 / 5 + 4 / 3, s.x[1] * s.u * s.v * ufl.dx: 1 / 10}
    for product, square in products.items():
        problem = s.problem(product=product, bcs=[s.side(0, 0.0)])
        field = problem.layout.geometry.points[:, 0] ** 2
        assert field @ problem.product @ field == pytest.approx(square)
    function = problem.function(field)
    assert isinstance(function, fem.Function)
    np.testing.assert_allclose(function.x.array, s.space.tabulate_dof_coordinates()[:, 0] ** 2)


FORMS = {
    "formulas": lambda s: (
        (
            (ufl.exp(s.k) / (3 + s.g) + ufl.conditional(s.x[0] < 0.5, s.k**2, s.x[1])) * s.laplace
            + ufl.dot(ufl.as_vector([s.g, ufl.sqrt(s.k) * s.x[0]]), ufl.grad(s.u)) * s.v
        )
        * ufl.dx
        + s.k * ufl.jump(ufl.grad(s.u))[0] * ufl.jump(ufl.grad(s.v))[0] * ufl.dS
    ),
    "entangled": lambda s: (2 + ufl.sin(s.k * s.x[0])) * s.laplace * ufl.dx,
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_agree_with_dolfinx(name, solve_system, tmp_path):
    s = Square()
    a, load = FORMS[name](s), (1 + s.g * s.x[1]) * s.v * ufl.dx
    bcs = [s.side(0, 5.0), s.side(1, s.g)]
    problem = s.problem(a == load, bcs=bcs)
    store = cf.make_snapshots(problem, tmp_path / "s.zarr", 3)
    assert problem.affine == (name == "formulas") == (store.system is not None)
    direct = LinearProblem(
        a, load, bcs=bcs, petsc_options_prefix="t_", petsc_options={"pc_type": "lu"}
    )
    for y, field in zip(store.parameters, store.snapshots[:], strict=True):
        s.k.value, s.g.value = y
        np.testing.assert_allclose(problem.function(field).x.array, direct.solve().x.array)
        if problem.affine:
            np.testing.assert_allclose(solve_system(store.system, y), field)


def test_nonlinear_problem_fails_and_goes_on():
    """−((1 + g u) u')' = 0 has u + g u²/2 linear in x, and no solution for g < −1."""
    s = Square()
    u = fem.Function(s.space)
    residual = (1 + s.g * u) * ufl.inner(ufl.grad(u), ufl.grad(s.v)) * ufl.dx
    bcs = [s.side(0, 0.0), s.side(1, 1.0)]
    problem = s.problem(residual == 0, unknown=u, bcs=bcs)
    field = problem.solve([1, 2])
    np.testing.assert_allclose(
        field + field**2, 2 * problem.layout.geometry.points[:, 0], atol=5e-3
    )
    problem.solve([1, 0.1])
    assert (problem.solve([1, 2]) == field).all()

    hasty = s.problem(residual == 0, unknown=u, bcs=bcs, petsc_options={"snes_max_it": 2})
    with pytest.raises(cr.SolverError, match="DIVERGED_MAX_IT"):
        hasty.solve([1, -0.9])
    np.testing.assert_allclose(hasty.solve([1, 0]), hasty.layout.geometry.points[:, 0], atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{}, {"pc_factor_mat_solver_type": "mumps"}, {"ksp_type": "cg", "pc_type": "gamg"}],
)
def test_a_singular_sample_spoils_no_other(options):
    problem = Square().problem(petsc_options=options)
    with pytest.raises(cr.SolverError):
        problem.solve([0, 1])
    exact = parabola(problem.layout.geometry.points[:, 0], 2, 1)
    np.testing.assert_allclose(problem.solve([2, 1]), exact, rtol=1e-9)


def test_a_singular_sample_spoils_no_other_when_assembled_afresh():
    s = Square()
    u = fem.Function(s.space)
    linear = (ufl.sin(s.k * s.x[0] + s.k) * s.laplace * ufl.dx, s.v * ufl.dx)
    for options in (
        {"equation": linear[0] == linear[1]},
        {"equation": ufl.action(linear[0], u) - linear[1] == 0, "unknown": u},
    ):
        problem = s.problem(**options)
        before = problem.solve([1, 1])
        with pytest.raises(cr.SolverError):
            problem.solve([0, 1])
        np.testing.assert_allclose(problem.solve([1, 1]), before)


def test_a_missing_boundary_condition_is_no_solution():
    with pytest.raises(cr.SolverError):
        Square().problem(bcs=[]).solve([1, 1])


@pytest.mark.parametrize("size", [1e-7, 1e7])
def test_points_on_the_boundary_at_any_scale(size):
    problem = Square(size=size).problem()
    sensors = problem.assemble_sensors({"s": cf.Point([size * (1 + 1e-7), size / 3])})
    assert sensors.measure(problem.layout.geometry.points[:, 1]) == pytest.approx(size / 3)
    with pytest.raises(cr.InputError, match=r"sensor 's'.*outside the mesh"):
        problem.assemble_sensors({"s": cf.Point([size * 1.01, size / 3])})


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("tetrahedron", ("Lagrange", 3)),
        ("hexahedron", ("Lagrange", 2)),
        ("tetrahedron", ("DG", 1)),
    ],
)
def test_the_layout_tiles_the_domain(cell, element):
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, mesh.to_type(cell))
    space = fem.functionspace(cube, element)
    problem = cf.Problem(space, [cf.Parameter(cube, "k", 0, 1)], solve=print)
    tiled = problem.layout.geometry
    x = tiled.points[:, 0]
    assert x @ tiled.mass("point") @ x == pytest.approx(1 / 3)
    assert len(np.unique(*tiled.cells.values())) == len(x)


def test_mistakes_are_named():
    s = Square()
    stray = cf.Parameter(s.mesh, "stray", 0, 1)
    blank = fem.Function(s.space)
    none = ufl.ds(subdomain_data=mesh.meshtags(s.mesh, 1, np.empty(0, np.int32), 1))
    mistakes = {
        "low < high": lambda: cf.Parameter(s.mesh, "k", 1, 1),
        "'stray'; add": lambda: s.problem(stray * s.laplace * ufl.dx == s.v * ufl.dx),
        "must be a == L": lambda: s.problem(s.laplace * ufl.dx == 0),
        "unknown product": lambda: s.problem(product="h2"),
        "constant field": lambda: s.problem(product="h10", bcs=[]).product,
        "covers no part": lambda: s.problem(sensors={"s": cf.Average(none(3))}).sensors,
        "holds a parameter": lambda: s.problem(sensors={"s": s.k * s.v * ufl.dx}).sensors,
        "2 coordinates": lambda: s.problem(sensors={"s": cf.Point([0.5])}).sensors,
        "component from 0": lambda: s.problem(sensors={"s": cf.Point([0, 0], 1)}).sensors,
        "must return": lambda: s.problem(solve=lambda y: y).solve([1, 1]),
        "breaks one of bcs": lambda: s.problem(solve=lambda y: blank).solve([1, 1]),
        "no parametric system": lambda: s.problem(solve=print).system(),
        "Lagrange": lambda: cf.Problem(fem.functionspace(s.mesh, ("N1curl", 1)), [s.k]),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(cr.InputError, match=message):
            mistake()


def test_gmsh_and_xdmf_meshes(tmp_path):
    grid = cf.checkerboard(1, 6, "scikit-fem").layout.geometry
    triangles, left = grid.cells["triangle"], np.arange(6)[:, None] * 7 + [0, 7]
    tags = [np.full(6, 4), np.full(len(triangles), 9)]
    meshio.Mesh(
        np.pad(grid.points, [(0, 0), (0, 1)]),
        [("line", left), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"left": np.array([4, 1]), "plate": np.array([9, 2])},
    ).write(tmp_path / "plate.msh", "gmsh22", binary=False)
    read = cf.read_gmsh(tmp_path / "plate.msh", MPI.COMM_SELF)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "plate.xdmf", "w") as file:
        file.write_mesh(read.mesh)
        file.write_meshtags(read.facet_tags, read.mesh.geometry)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "plate.xdmf", "r") as file:
        again = file.read_mesh()
        again.topology.create_connectivity(1, 2)
        ds = ufl.Measure("ds", again, subdomain_data=file.read_meshtags(again, "mesh_tags"))
    for domain, wall in ((read.mesh, read.ds(read.tags["left"])), (again, ds(4))):
        space = fem.functionspace(domain, ("Lagrange", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        h = cf.Parameter(domain, "h", 1, 5)
        equation = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + h * u * v * wall == v * ufl.dx
        problem = cf.Problem(space, [h], equation, sensors={"wall": cf.Average(wall)})
        np.testing.assert_allclose(problem.layout.geometry.points, grid.points, atol=1e-15)
        assert problem.sensors.measure(problem.solve([4])) == pytest.approx(1 / 4)  # heat balance

    (tmp_path / "cut.msh").write_text((tmp_path / "plate.msh").read_text()[:900])
    with pytest.raises(cr.InputError, match=r"cut\.msh"):
        cf.read_gmsh(tmp_path / "cut.msh", MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("cell", "degree", "kind"),
    [("tetrahedron", 2, "tetra10"), ("hexahedron", 1, "hexahedron"), ("quadrilateral", 2, "quad9")],
)
def test_gmsh_node_orders(tmp_path, cell, degree, kind):
    if cell == "quadrilateral":
        domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 1, mesh.to_type(cell))
    else:
        domain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1, mesh.to_type(cell))
    cells, types, points = plot.vtk_mesh(fem.functionspace(domain, ("Lagrange", degree)))
    blocks = [(kind, cells.reshape(len(types), -1)[:, 1:])]
    meshio.Mesh(points, blocks).write(tmp_path / "m.msh", "gmsh22")
    space = fem.functionspace(cf.read_gmsh(tmp_path / "m.msh", MPI.COMM_SELF).mesh, ("Lagrange", 1))
    problem = cf.Problem(space, [cf.Parameter(space.mesh, "k", 0, 1)], solve=print)
    x = problem.layout.geometry.points[:, 0]
    assert x @ problem.mass @ x == pytest.approx(1 / 3)


def test_public_gmsh_files(shared):
    folder = shared / "formats" / "gmsh"
    for name, nodes, cells in (("annulus", 60, 98), ("beams", 289, 851)):
        read = cf.read_gmsh(folder / f"{name}.msh", MPI.COMM_SELF)
        assert (len(read.mesh.geometry.x), len(read.cell_tags.values)) == (nodes, cells)
    with pytest.raises(cr.InputError, match="quad and triangle"):
        cf.read_gmsh(folder / "mixedtriquad.msh", MPI.COMM_SELF)
