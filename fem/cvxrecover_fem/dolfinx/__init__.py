"""Parametric problems in DOLFINx."""

from mpi4py import MPI  # noqa: F401  (MPI must start before DOLFINx loads)
