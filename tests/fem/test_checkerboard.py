import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

import cvxrecover as cr
import cvxrecover_fem as cf

BACKENDS = ["scikit-fem", pytest.param("dolfinx", marks=pytest.mark.dolfinx)]


@pytest.mark.dolfinx
@pytest.mark.parametrize(("p", "cells"), [(4, 16), (3, 10), (1, 2), (5, 3)])
def test_backends_agree_value_by_value(p, cells):
    one, other = cf.checkerboard(p, cells), cf.checkerboard(p, cells, "scikit-fem")
    assert (one.backend, other.backend) == ("DOLFINx", "scikit-fem")
    for y in cf.sample(one.bounds, 2):
        np.testing.assert_allclose(one.solve(y), other.solve(y), atol=1e-14)
    np.testing.assert_allclose(one.layout.geometry.points, other.layout.geometry.points, atol=1e-15)
    triangles = [set(map(frozenset, b.layout.geometry.cells["triangle"])) for b in (one, other)]
    assert triangles[0] == triangles[1]
    assert abs(one.product - other.product).max() < 1e-13
    assert abs(one.mass - other.mass).max() < 1e-15
    assert abs(one.sensors.matrix - other.sensors.matrix).max() < 1e-14


@pytest.mark.parametrize("backend", BACKENDS)
def test_converges_at_the_p1_rate(backend):
    odd = np.arange(1, 2000, 2.0)
    exact = 64 / np.pi**6 * (1 / (np.outer(odd, odd) ** 2 * np.add.outer(odd**2, odd**2))).sum()
    errors = []
    for cells in (8, 16, 32):
        board = cf.checkerboard(3, cells, backend)
        field = board.solve(np.ones(9)) * 1.5
        # By Galerkin orthogonality, the squared error is the energy that is missing.
        errors.append(np.sqrt(exact - field @ board.product @ field))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 1, atol=0.03)


def test_blocks_that_cut_through_cells_are_integrated_exactly():
    """On a mesh three times finer the blocks are resolved, and it holds every coarse function."""
    board = cf.checkerboard(3, 4, "scikit-fem")
    y = cf.sample(board.bounds, 1)[0]
    coarse, fine = (
        skfem.Basis(
            skfem.MeshTri(mesh.points.T.copy(), mesh.cells["triangle"].T.copy()),
            skfem.ElementTriP1(),
        )
        for mesh in (board.layout.geometry, cf.checkerboard(3, 12, "scikit-fem").layout.geometry)
    )

    @skfem.BilinearForm
    def diffusion(u, v, w):
        column, row = (3 * np.asarray(w.x)).astype(int)
        return (1 + y[3 * column + row] / 2) * dot(grad(u), grad(v))

    refine = coarse.probes(fine.mesh.p).tocsr()[:, ~board._zeros]
    load = refine.T @ skfem.LinearForm(lambda v, w: v).assemble(fine)
    expected = spsolve((refine.T @ diffusion.assemble(fine) @ refine).tocsc(), load)
    np.testing.assert_allclose(board.solve(y)[~board._zeros], expected, rtol=1e-11)


def test_wide_meshes_leave_the_band_solver(monkeypatch):
    board = cf.checkerboard(2, 8, "scikit-fem")
    banded = board.solve([1, 0, -1, 0.5])
    monkeypatch.setattr("cvxrecover_fem.scikit_board._WIDEST_BAND", 4)
    np.testing.assert_allclose(board.solve([1, 0, -1, 0.5]), banded, atol=1e-15)


@pytest.mark.parametrize("backend", BACKENDS)
def test_representers_are_those_of_h10(backend):
    board = cf.checkerboard(2, 12, backend)
    sensors = board.gaussian_sensors([[0.05, 0.5], [0.5, 0.6]], [0.1, 0.05])
    representers, field = board.representers(sensors), board.solve([1, 0, -1, 0.5])
    points = board.layout.geometry.points
    assert not representers[:, (np.abs(points - 0.5) > 0.499).any(axis=1)].any()
    assert np.linalg.eigvalsh(board.product.toarray()).min() > 0
    weights = board.mass @ np.exp(-((points - [0.05, 0.5]) ** 2).sum(axis=1) / 0.02)
    assert sensors.measure(field)[0] == pytest.approx(weights @ field / weights.sum(), rel=1e-13)
    np.testing.assert_allclose(representers @ board.product @ field, sensors.measure(field))


@pytest.mark.parametrize("backend", BACKENDS)
def test_system_gives_the_snapshots(backend, solve_system):
    board = cf.checkerboard(3, 10, backend)
    system, y = board.system(), cf.sample(board.bounds, 1)[0]
    assert np.shape(system.coefficients) == (10, 10)
    np.testing.assert_allclose(solve_system(system, y), board.solve(y), atol=1e-14)


def test_random_sensors_are_nested_and_seeded():
    board = cf.checkerboard(2, 8, "scikit-fem")
    many = board.random_sensors(70, seed=3)
    assert abs(many.matrix[:9] - board.random_sensors(9, seed=3).matrix).max() == 0
    assert not np.allclose(many.positions[:50], board.sensors.positions)
    assert (np.abs(many.positions - 0.5) <= 0.4).all()


def test_default_sensors_are_the_reference_ones(shared):
    file = shared / "data" / "checkerboard" / "sensors.csv"
    table = np.loadtxt(file, delimiter=",", skiprows=1, usecols=(1, 2, 3))
    board = cf.checkerboard(4, 16, "scikit-fem")
    listed = board.gaussian_sensors(table[:, :2], table[:, 2])
    assert abs(board.sensors.matrix - listed.matrix).max() < 1e-10


def test_bad_input():
    with pytest.raises(cr.InputError, match="cells must be"):
        cf.checkerboard(cells=1)
    with pytest.raises(cr.InputError, match="unknown backend"):
        cf.checkerboard(backend="fenics")
    board = cf.checkerboard(2, 4, "scikit-fem")
    with pytest.raises(cr.InputError, match="expected 4 values"):
        board.solve([0, 0])
    with pytest.raises(cr.SolverError, match="not positive"):
        board.solve([0, 0, 0, -3])


def test_samples():
    bounds = np.array([[0.0, 10], [1, 30]])
    expected = np.random.default_rng(1).uniform(*bounds, (5, 2))
    assert (cf.sample(bounds, 9, seed=1)[:5] == expected).all()
    assert (cf.sample(bounds, 16, "sobol")[:5] == cf.sample(bounds, 5, "sobol")).all()
    for sampling in ("sobol", "latin-hypercube"):
        strata = (cf.sample(bounds, 16, sampling) - bounds[0]) / (bounds[1] - bounds[0]) * 16
        assert (np.arange(16) == np.sort(strata.astype(int), axis=0).T).all()
