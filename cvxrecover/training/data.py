"""The training set in coordinates: all that a method sees of the snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record, stored_as
from cvxrecover.spaces.bases import ReducedBasis, nested_basis

_BY_SNAPSHOT = (
    "readings",
    "coordinates",
    "projection_errors",
    "groups",
    "parameters",
    "unseen",
    "remainder_rows",
)


@record("training")
@dataclass(frozen=True, eq=False)
class ReducedData:
    """J snapshots as `coordinates` (J, r), orthogonal `projection_errors` (J,) and `readings` (J, m).

    `zero` (r,) are the coordinates of the zero field. Where the sensors are known, coordinates c
    read `baseline + c @ functionals.T`, and the rows of `functionals` (m, r) are the representers.
    `groups` (J,) numbers the runs that snapshots belong to.

    If the basis had to be cut, the mask `unseen` (J,) marks the snapshots that it was built
    without. What it leaves of them is stored in the rows `remainder_rows` (J,) of an array beside
    the basis, or -1 where it is not stored.

    Snapshots of a parametric problem have `parameters` (J, d). If they solve a reduced `model`,
    its solutions are the first coordinates, and full solves differed from it by `model_misfits`
    (k, r) inside the space and by at most `reduced_error` in all.
    """

    readings: Array
    coordinates: Array
    projection_errors: Array = field(metadata=stored_as("tails"))
    zero: Array
    functionals: Array | None = None
    baseline: Array | None = None
    groups: Array | None = None
    parameters: Array | None = None
    model: Any = None
    model_misfits: Array | None = None
    reduced_error: float = 0.0
    unseen: Array | None = None
    remainder_rows: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence["ReducedData"]) -> "ReducedData":
        """The snapshots of several parts of one training set, one after another."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0]._by_snapshot()
        }
        return replace(parts[0], **arrays)

    def __len__(self) -> int:
        return len(self.readings)

    def of_rows(self, rows: Array) -> "ReducedData":
        arrays: dict[str, Any] = {name: array[rows] for name, array in self._by_snapshot().items()}
        return replace(self, **arrays)

    def _by_snapshot(self) -> dict[str, Array]:
        """The fields that have a row for each snapshot."""
        arrays = {name: getattr(self, name) for name in _BY_SNAPSHOT}
        return {name: array for name, array in arrays.items() if array is not None}

    def of_solutions(self, parameters: Array, solutions: Array) -> "ReducedData":
        """The same setting with solutions (k, N) of the reduced model as its snapshots."""
        assert self.functionals is not None
        size = solutions.shape[1]
        return replace(
            self,
            readings=self.baseline + solutions @ self.functionals[:, :size].T,
            coordinates=np.pad(solutions, ((0, 0), (0, len(self.zero) - size))),
            projection_errors=np.zeros(len(solutions)),
            parameters=parameters,
        )

    def of_sensors(self, kept: Array) -> "ReducedData":
        return replace(
            self,
            readings=self.readings[:, kept],
            functionals=None if self.functionals is None else self.functionals[kept],
            baseline=None if self.baseline is None else self.baseline[kept],
        )

    def errors(self, recover: Any) -> Array:
        """The error (J,) of a map from readings to coordinates, tails included."""
        inside = [
            squared_rows(recover(self.readings[rows]) - self.coordinates[rows])
            for rows in blocks(len(self), 4096)
        ]
        return np.sqrt(np.concatenate(inside) + self.projection_errors**2)

    @cached_property
    def rounding(self) -> float:
        """Errors below this are rounding."""
        spread = np.sqrt(squared_rows(self.coordinates).max())
        return float(1e-12 * spread + 1e-14 * np.linalg.norm(self.zero))

    def basis(self, kind: str, most: int | None = None, centred: bool = True) -> ReducedBasis:
        """POD modes, about the mean if `centred`; or the greedy span of snapshots themselves."""
        origin = self.coordinates.mean(axis=0) if centred and kind == "pod" else self.zero
        return nested_basis(self.coordinates - origin, self.projection_errors, kind, most)

    def truncated(self, rank: int | None, kind: str) -> "ReducedData":
        """Projected on the mean plus `W + Z_N`, with N = `rank`; what is cut joins the tails."""
        if rank is None:
            return self
        vectors = self.basis(kind, rank).vectors
        if self.functionals is not None:
            vectors = np.vstack([observation_basis(self.functionals)[0], vectors])
        _, spread, axes = np.linalg.svd(vectors, full_matrices=False)
        axes = axes[spread > 1e-10]
        cut = self.coordinates - self.coordinates.mean(axis=0)
        cut -= (cut @ axes.T) @ axes
        projection_errors = np.sqrt(self.projection_errors**2 + squared_rows(cut))
        return replace(
            self, coordinates=self.coordinates - cut, projection_errors=projection_errors
        )


def observation_basis(functionals: Array) -> tuple[Array, Array]:
    """An orthonormal basis (q, r) of W, and the matrix (m, q) that takes readings to it.

    Sensors that depend on others, to 1e-9, add nothing to W; their readings are averaged in.
    """
    norms = np.sqrt(squared_rows(functionals))
    norms[norms == 0] = 1
    mix, spread, axes = np.linalg.svd(functionals / norms[:, None], full_matrices=False)
    kept = spread > 1e-9
    return axes[kept], mix[:, kept] / spread[kept] / norms[:, None]
