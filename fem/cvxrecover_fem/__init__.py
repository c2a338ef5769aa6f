"""Snapshots from finite elements: problems, the MPI farm and the paper's study."""

from importlib import import_module
from typing import Any

# Each name is imported on first use, so that the package loads without DOLFINx or MPI.
_HOMES = {
    "checkerboard": "board",
    "sample": "sampling",
    "make_snapshots": "farm",
    "Problem": "dolfinx.problem",
    "Parameter": "dolfinx.parameters",
    "Point": "dolfinx.sensors",
    "Gaussian": "dolfinx.sensors",
    "Average": "dolfinx.sensors",
    "read_gmsh": "dolfinx.gmsh",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cvxrecover_fem' has no attribute {name!r}")
    return getattr(import_module(f"cvxrecover_fem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
