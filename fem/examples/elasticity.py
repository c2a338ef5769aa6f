"""A clamped steel beam with a weakened patch, watched by strain gauges: 2-D plane stress.

    cvxrecover snapshots elasticity.py:beam -n 300 -o beam.zarr

The field is the displacement in metres, and errors are measured in the sound beam's energy norm.
"""

from mpi4py import MPI  # MPI must start before DOLFINx loads

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh

import cvxrecover_fem as cf

LENGTH = 1.0  # m
DEPTH = 0.2
GAUGE_LENGTH = 0.2
STEEL = 210e9  # Young's modulus, Pa
TIP = 1  # the tag of the free end


def strain(u):
    return ufl.sym(ufl.grad(u))


def stress(u, young, poisson):
    volumetric = poisson * ufl.tr(strain(u)) * ufl.Identity(2)
    return young / (1 - poisson**2) * ((1 - poisson) * strain(u) + volumetric)


def gauge(v, place):
    """The mean strain along the beam, over the piece of its surface that starts at `place`."""
    domain = v.ufl_function_space().mesh
    x = ufl.SpatialCoordinate(domain)
    start = fem.Constant(domain, np.array(place, dtype=float))  # so all gauges use one form
    within_length = abs(x[0] - start[0] - GAUGE_LENGTH / 2) < GAUGE_LENGTH / 2
    on_this_side = abs(x[1] - start[1]) < 1e-9
    under_gauge = ufl.conditional(ufl.And(within_length, on_this_side), 1, 0)
    return under_gauge * strain(v)[0, 0] / GAUGE_LENGTH * ufl.ds


def beam(comm: MPI.Comm, cells=12):
    corners = [[0, 0], [LENGTH, DEPTH]]
    domain = mesh.create_rectangle(comm, corners, [5 * cells, cells], mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))

    wall = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    clamp = fem.dirichletbc(np.zeros(2), wall, space)
    tip = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], LENGTH))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, tip, TIP))

    damage = cf.Parameter(domain, "damage", 0, 0.7)
    poisson = cf.Parameter(domain, "poisson", 0.25, 0.35)
    pull = cf.Parameter(domain, "pull", -2e7, 2e7)  # Pa
    shear = cf.Parameter(domain, "shear", -4e6, 4e6)

    x = ufl.SpatialCoordinate(domain)
    patch = ufl.exp(-((x[0] - 0.3) ** 2 + (x[1] - DEPTH) ** 2) / 0.08**2)
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    young = STEEL * (1 - damage * patch)
    a = ufl.inner(stress(u, young, poisson), strain(v)) * ufl.dx
    load = ufl.dot(ufl.as_vector([pull, shear]), v) * ds(TIP)

    gauges = {"top 1": (0.2, DEPTH), "top 2": (0.6, DEPTH), "low 1": (0.2, 0), "low 2": (0.6, 0)}
    sensors = {name: gauge(v, place) for name, place in gauges.items()}
    sensors["tip"] = cf.Point([LENGTH, DEPTH / 2], component=1)

    return cf.Problem(
        space,
        [damage, poisson, pull, shear],
        a == load,
        bcs=[clamp],
        product=ufl.inner(stress(u, STEEL, 0.3), strain(v)) * ufl.dx,
        sensors=sensors,
        name="displacement",
    )
