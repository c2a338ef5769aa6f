"""A finned aluminium heat sink over two chips, cooled by air: 3-D, with a Robin condition.

    cvxrecover snapshots heat_sink.py:heat_sink -n 300 -o sink.zarr

The field is the temperature in °C. Every parameter multiplies a fixed part of a form, so the parts
are assembled once and the store also keeps the parametric system.
"""

from mpi4py import MPI  # MPI must start before DOLFINx loads

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh

import cvxrecover_fem as cf

# In metres. Four fins and three gaps of the same width stand on the base.
SIDE = 0.042
HEIGHT = 0.024
BASE = 0.006
FIN = 0.006

# The tags of the surfaces.
AIR = 1
CPU = 2
GPU = 3


def finned_block(comm, refinement):
    """A box, less the cells of the gaps between the fins."""
    cells = [7 * refinement, 7 * refinement, 4 * refinement]
    box = mesh.create_box(comm, [[0, 0, 0], [SIDE, SIDE, HEIGHT]], cells, mesh.CellType.hexahedron)
    index_map = box.topology.index_map(3)
    all_cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x, _, z = mesh.compute_midpoints(box, 3, all_cells).T
    in_base = z < BASE
    in_fin = x // FIN % 2 == 0
    return mesh.create_submesh(box, 3, all_cells[in_base | in_fin])[0]


def surfaces(domain):
    """The boundary's measure, tagged. The underside is insulated except at the chips."""
    domain.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(domain.topology)
    x, y, z = mesh.compute_midpoints(domain, 2, facets).T
    chip_row = (z < 1e-9) & (abs(y - SIDE / 2) < 1.5 * FIN)
    cpu = chip_row & (abs(x - 2 * FIN) < FIN)
    gpu = chip_row & (abs(x - 5 * FIN) < FIN)
    tags = np.select([cpu, gpu, z > 1e-9], [CPU, GPU, AIR]).astype(np.int32)
    return ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, facets, tags))


def heat_sink(comm: MPI.Comm, refinement=4):
    domain = finned_block(comm, refinement)
    ds = surfaces(domain)
    space = fem.functionspace(domain, ("Lagrange", 1))

    k = cf.Parameter(domain, "conductivity", 120, 230)  # W/(m K)
    h = cf.Parameter(domain, "cooling", 40, 200)  # W/(m² K)
    air = cf.Parameter(domain, "air", 15, 40)  # °C
    cpu = cf.Parameter(domain, "cpu", 0, 25)  # W
    gpu = cf.Parameter(domain, "gpu", 0, 25)
    chip_area = 2 * FIN * 3 * FIN

    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + h * u * v * ds(AIR)
    load = h * air * v * ds(AIR) + cpu / chip_area * v * ds(CPU) + gpu / chip_area * v * ds(GPU)

    sensors = {
        "left tip": cf.Point([FIN / 2, SIDE / 2, HEIGHT]),
        "right tip": cf.Point([SIDE - FIN / 2, SIDE / 2, HEIGHT]),
        "corner": cf.Point([0, 0, 0]),
        "base": cf.Gaussian([SIDE / 2, SIDE / 2, BASE / 2], width=0.003),
        "cpu case": cf.Average(ds(CPU)),
    }
    return cf.Problem(
        space, [k, h, air, cpu, gpu], a == load, product="l2", sensors=sensors, name="temperature"
    )
