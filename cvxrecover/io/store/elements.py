"""The elements of a DOLFINx store that was written before layouts held them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import warn
from cvxrecover.geometry.layout import Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.geometry.untile import untile
from cvxrecover.sensors.functionals import Sensors


def with_elements(layout: Layout, product: sparse.csr_array) -> Layout | None:
    """`layout` with the elements that the store's `product` shows. None if they cannot be told."""
    mesh = layout.geometry
    if not isinstance(mesh, Mesh) or mesh.elements is not None or not mesh.cells:
        return layout
    found = untile(mesh, product)
    return None if found is None else replace(layout, geometry=found)


def check_sensors(path: Path, sensors: Sensors, layout: Layout) -> None:
    """Warn of sensors that were made in the first-order cells, and not in the elements."""
    mesh = layout.geometry
    if not isinstance(mesh, Mesh) or mesh.elements is None or sensors.positions is None:
        return
    positions = sensors.positions[:, : mesh.points.shape[1]]
    if positions.shape[1] < mesh.points.shape[1] or not np.isfinite(positions).all():
        return
    # Each sensor's weight on each node, whichever component it reads.
    components = layout.fields[0].components
    stored = sensors.matrix @ sparse.kron(sparse.eye_array(mesh.count()), np.ones((components, 1)))
    support = stored != 0  # weights on values that are always zero were dropped

    def equals(rows: sparse.csr_array) -> Array:
        return abs(rows.multiply(support) - stored).sum(axis=1) < 1e-9

    tiled = replace(mesh, elements=None)
    linear = equals(tiled.probes(positions))
    exact = equals(mesh.probes(positions))
    # The sensors of a store come from one source, so one local average speaks for the rest.
    others = np.flatnonzero(~linear & ~exact)[:1]
    averaged = any(_is_gaussian(tiled, positions[i], stored[[i]].toarray()[0]) for i in others)
    if (linear & ~exact).any() or averaged:
        warn(
            f"{path}: the sensors stored in it interpolate linearly in elements of degree "
            f"{mesh.elements.basis.degree}, so they misread the field; in their place use sensors "
            "from a table (--sensors) or from cr.sensors_at(store.layout, positions)"
        )


def _is_gaussian(mesh: Mesh, position: Array, weights: Array) -> bool:
    """Whether `weights`, one for each node, are a Gaussian average on `mesh` of some width."""
    support = np.flatnonzero(weights)
    if not len(support) or weights.min() < 0:  # first-order cells give no negative weight
        return False
    wanted = weights[support] / weights.sum()
    mass = mesh.mass()[support]
    squares = mesh.distances(position) ** 2
    # The mean square distance grows with the width, so bisect on the width's logarithm.
    low = 1e-8 * np.sqrt(squares.max())
    high = 1e4 * np.sqrt(squares.max())
    for _ in range(40):
        width = np.sqrt(low * high)
        found = mass @ np.exp((squares.min() - squares) / (2 * width**2))
        if (found - found.sum() * wanted) @ squares[support] > 0:
            high = width
        else:
            low = width
    return bool(np.abs(found - found.sum() * wanted).sum() < 1e-7 * found.sum())
