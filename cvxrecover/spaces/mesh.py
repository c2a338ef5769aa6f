"""Unstructured meshes with first-order cells."""

from dataclasses import dataclass, field

from cvxrecover._checks import Array
from cvxrecover._records import record


@record("mesh")
@dataclass(frozen=True, eq=False)
class Mesh:
    """`points` (P, d) and, by meshio's cell names and in VTK's node order, `cells` of them.

    Without cells it is a cloud of points.
    """

    points: Array
    cells: dict[str, Array] = field(default_factory=dict)
