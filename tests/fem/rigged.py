"""Small problems for the tests of the farm. The variable RIG says what goes wrong, and where."""

import os
import signal

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import cvxrecover as cr
import cvxrecover_fem as cf


def bar(comm, stiffness=1.0):
    """A vector field of degree 2, with Dirichlet values that are zero, fixed and a parameter."""
    domain = mesh.create_unit_square(comm, 5, 4)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    k, lift = cf.Parameter(domain, "k", -1, 1), cf.Parameter(domain, "lift", 0, 2)
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    right = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
    sliding = fem.locate_dofs_topological(space.sub(1), 1, right)
    bcs = [
        fem.dirichletbc(np.array([0.0, 0.5]), fem.locate_dofs_topological(space, 1, left), space),
        fem.dirichletbc(lift, sliding, space.sub(1)),
    ]
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    a = (stiffness + ufl.exp(k) * x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    sensors = {
        "node": cf.Point([0.4, 0.5], 0),
        "edge": cf.Point([0.0, 0.3], 1),
        "blob": cf.Gaussian([0.6, 0.5], 0.2, 1),
        "rim": cf.Average(ufl.ds, 0),
    }
    equation = a == (v[0] + x[1] * v[1]) * ufl.dx
    return cf.Problem(space, [k, lift], equation, bcs=bcs, product="h10", sensors=sensors)


def stiffer_bar(comm):
    return bar(comm, 1.001)


def on_the_wrong_communicator(comm):
    return bar(MPI.COMM_WORLD)


def flaky(comm):
    inner, solves = bar(comm), []
    action, rank, after = os.environ.get("RIG", "none 0 0").split()

    def solve(y):
        solves.append(y)
        if MPI.COMM_WORLD.rank == int(rank) and len(solves) > int(after):
            if action == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            if action == "raise":
                raise ZeroDivisionError("rigged")
        if action == "diverge" and y[0] > 0.5:
            raise cr.SolverError("k is too large")
        return inner.function(inner.solve(y))

    ranges = zip(inner.names, *inner.bounds, strict=True)
    parameters = [cf.Parameter(inner.space.mesh, *each) for each in ranges]
    return cf.Problem(inner.space, parameters, solve=solve)


def quadratic(comm):
    """A small problem of degree 2, whose stores are kept among the fixtures."""
    domain = mesh.create_unit_square(comm, 3, 2)
    space = fem.functionspace(domain, ("Lagrange", 2))
    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    k = cf.Parameter(domain, "k", 1, 2)
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    equation = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx == 2 * v * ufl.dx
    return cf.Problem(space, [k], equation, bcs=[fem.dirichletbc(0.0, wall, space)])
