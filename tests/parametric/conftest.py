"""Small parametric systems on the unit square, by finite differences and finite elements."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import cvxrecover as cr


def gradient_and_blocks(points, across):
    """The gradient on a grid of points², and for each of across² blocks a mask of its edges."""
    step = 1 / (points + 1)
    ticks = step * np.arange(1, points + 1)
    slope = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(points + 1, points)) / step
    same = sparse.eye_array(points)
    gradient = sparse.vstack([sparse.kron(slope, same), sparse.kron(same, slope)]).tocsr()
    mean = sparse.diags_array(1 / abs(gradient).sum(axis=1)) @ abs(gradient)
    column, row = ((across * (mean @ x.ravel())).astype(int) for x in np.meshgrid(ticks, ticks))
    block = across * column + row
    return gradient, [1.0 * (block == number) for number in range(across**2)]


def stiffness_parts(points, across):
    gradient, masks = gradient_and_blocks(points, across)
    return [gradient.T @ sparse.diags_array(mask) @ gradient for mask in masks]


def with_a_fixed_term(fixed, parts, rhs, low, high):
    count = len(parts)
    bounds = [[low] * count, [high] * count]
    return cr.ParametricSystem([fixed, *parts], rhs, np.eye(count + 1), bounds)


def diffusion(points=16, across=3):
    """Blocks whose conductivities are the parameters."""
    parts = stiffness_parts(points, across)
    count = len(parts)
    bounds = [[0.1] * count, [2] * count]
    return cr.ParametricSystem(parts, np.ones(points**2), np.eye(count + 1)[1:], bounds)


def mixed_poisson(points=10):
    """Fluxes, then pressures. The parameters are the resistances of four blocks."""
    gradient, masks = gradient_and_blocks(points, 2)
    coupling = sparse.block_array([[None, gradient], [gradient.T, None]])
    parts = [sparse.diags_array(np.r_[mask, np.zeros(points**2)]) for mask in masks]
    rhs = np.r_[np.zeros(gradient.shape[0]), -np.ones(points**2)]
    return with_a_fixed_term(coupling, parts, rhs, 0.2, 5)


def helmholtz(points=14):
    """A wave number between two resonances, in four blocks of slightly different stiffness."""
    parts = stiffness_parts(points, 2)
    source = np.exp(-np.linspace(0, 6, points**2))
    return with_a_fixed_term(-62.0 * sparse.eye_array(points**2), parts, source, 0.85, 1.2)


def convection(points=14):
    """Central differences of a wind that is up to 100 times the diffusivity."""
    laplacian = sum(stiffness_parts(points, 1))
    central = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(points, points))
    central = central * (points + 1) / 2
    same = sparse.eye_array(points)
    operators = [laplacian, sparse.kron(central, same), sparse.kron(same, central)]
    bounds = [[0.01, 0.5, -0.5], [0.1, 1, 0.5]]
    return cr.ParametricSystem(operators, np.ones(points**2), np.eye(4)[1:], bounds)


def stokes(refinements=1):
    """Taylor-Hood elements, with four viscosities and an open right side."""
    import skfem
    from skfem.helpers import ddot, div, grad

    mesh = skfem.MeshTri.init_sqsymmetric().refined(refinements)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    pressure = velocity.with_element(skfem.ElementTriP1())
    walls = mesh.facets_satisfying(lambda x: x[0] < 1 - 1e-9, boundaries_only=True)
    free = velocity.complement_dofs(velocity.get_dofs(walls))
    divergence = skfem.BilinearForm(lambda u, q, w: div(u) * q).assemble(velocity, pressure)
    coupling = sparse.block_array([[None, divergence[:, free].T], [divergence[:, free], None]])
    viscous = skfem.BilinearForm(
        lambda u, v, w: (2 * (w.x[0] > 0.5) + (w.x[1] > 0.5) == w.block) * ddot(grad(u), grad(v))
    )
    nothing = sparse.csr_array((pressure.N, pressure.N))
    parts = [
        sparse.block_diag([viscous.assemble(velocity, block=block)[free][:, free], nothing])
        for block in range(4)
    ]
    force = skfem.LinearForm(lambda v, w: w.x[1] * v[0] - w.x[0] * v[1]).assemble(velocity)
    return with_a_fixed_term(coupling, parts, np.r_[force[free], np.zeros(pressure.N)], 0.2, 5)


@pytest.fixture(scope="session")
def problems():
    makers = (stiffness_parts, diffusion, mixed_poisson, helmholtz, convection, stokes)
    return SimpleNamespace(**{maker.__name__: maker for maker in makers})
