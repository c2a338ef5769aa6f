"""Snapshots in reduced coordinates: all that a method sees of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record, stored_as
from cvxrecover.errors import InputError
from cvxrecover.parametric.reduced import ReducedModel
from cvxrecover.sensors.noise import Noise
from cvxrecover.spaces.bases import ReducedBasis, nested_basis

# The fields that have a row for each snapshot.
_BY_SNAPSHOT = (
    "readings",
    "coordinates",
    "projection_errors",
    "groups",
    "parameters",
    "unseen",
    "remainder_rows",
)
# Sensors count as dependent if a combination of their normalised representers is shorter.
_DEPENDENT = 1e-9
# Errors below this many times `ReducedData.rounding` are not worth a warning.
NEGLIGIBLE = 1e3


@record("training")
@dataclass(frozen=True, eq=False)
class ReducedData:
    """J snapshots in an orthonormal basis of r vectors, with the readings of m sensors.

    The basis is orthonormal in the product of the fit, so here every norm is the Euclidean one.

    Attributes:
        readings: (J, m).
        coordinates: (J, r).
        projection_errors: (J,), the norm of what the basis leaves out of each snapshot.
        zero: (r,), the coordinates of the zero field.
        functionals, baseline: (m, r) and (m,), if the sensors are known. Coordinates c then read
            `baseline + c @ functionals.T`, and the rows of `functionals` are the representers.
        groups: (J,), the number of the run that each snapshot belongs to.
        parameters: (J, d), for snapshots of a parametric problem.
        reduced_model: The model that the snapshots solve. Its basis is the first vectors.
        model_misfits: (k, r), the coordinates of some full solves less those of that model.
        reduced_error: The largest norm of such a difference, projection error included.
        unseen: (J,), a mask of the snapshots that a cut basis was built without.
        remainder_rows: (J,). What a cut basis leaves of those snapshots is stored in an array
            beside it. This is each snapshot's row there, or -1.
    """

    readings: Array
    coordinates: Array
    projection_errors: Array = field(metadata=stored_as("tails"))
    zero: Array
    functionals: Array | None = None
    baseline: Array | None = None
    groups: Array | None = None
    parameters: Array | None = None
    reduced_model: ReducedModel | None = field(default=None, metadata=stored_as("model"))
    model_misfits: Array | None = None
    reduced_error: float = 0.0
    unseen: Array | None = None
    remainder_rows: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence["ReducedData"]) -> "ReducedData":
        """The snapshots of several parts of one set, one after another."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0]._by_snapshot()
        }
        return replace(parts[0], **arrays)

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def sensor_count(self) -> int:
        return self.readings.shape[1]

    @cached_property
    def rounding(self) -> float:
        """Errors below this are rounding."""
        radius = np.sqrt(squared_rows(self.coordinates).max())
        return float(1e-12 * radius + 1e-14 * np.linalg.norm(self.zero))

    @property
    def typical_readings(self) -> Array:
        """The root mean square (m,) of each sensor's readings."""
        return np.sqrt(np.mean(self.readings**2, axis=0))

    def known_sensors(self) -> tuple[Array, Array]:
        """`functionals` and `baseline`, for a method that cannot do without them."""
        if self.functionals is None or self.baseline is None:
            raise InputError("this method needs the sensors themselves, not only their readings")
        return self.functionals, self.baseline

    def known_system(self) -> tuple[ReducedModel, Array]:
        """`reduced_model` and `parameters`, for a method that cannot do without them."""
        if self.reduced_model is None or self.parameters is None:
            raise InputError("this method needs a ParametricSystem in place of the snapshots")
        return self.reduced_model, self.parameters

    def of_rows(self, rows: Array) -> Self:
        """Some of the snapshots."""
        arrays: dict[str, Any] = {name: array[rows] for name, array in self._by_snapshot().items()}
        return replace(self, **arrays)

    def of_sensors(self, kept: Array) -> "ReducedData":
        """The same snapshots, seen by the sensors with the numbers `kept`."""
        return replace(
            self,
            readings=self.readings[:, kept],
            functionals=None if self.functionals is None else self.functionals[kept],
            baseline=None if self.baseline is None else self.baseline[kept],
        )

    def of_solutions(self, parameters: Array, solutions: Array) -> "ReducedData":
        """The same basis and sensors, with solutions (k, N) of the reduced model as snapshots."""
        functionals, baseline = self.known_sensors()
        size = solutions.shape[1]
        return replace(
            self,
            readings=baseline + solutions @ functionals[:, :size].T,
            coordinates=np.pad(solutions, ((0, 0), (0, len(self.zero) - size))),
            projection_errors=np.zeros(len(solutions)),
            parameters=parameters,
        )

    def with_noise(self, noise: Noise | None, rng: np.random.Generator) -> "ReducedData":
        """With Gaussian noise on the readings."""
        if noise is None:
            return self
        return replace(self, readings=self.readings + noise.sample(len(self), rng))

    def errors(self, recover: Callable[[Array], Array]) -> Array:
        """The errors (J,) of a map from readings to coordinates, projection errors included."""
        inside_basis = [
            squared_rows(recover(self.readings[rows]) - self.coordinates[rows])
            for rows in blocks(len(self), 4096)
        ]
        return np.sqrt(np.concatenate(inside_basis) + self.projection_errors**2)

    def basis(self, kind: str, most: int | None = None, centred: bool = True) -> ReducedBasis:
        """POD modes, about the mean if `centred`; or the greedy span of snapshots themselves."""
        origin = self.coordinates.mean(axis=0) if centred and kind == "pod" else self.zero
        return nested_basis(self.coordinates - origin, self.projection_errors, kind, most)

    def truncated(self, rank: int | None, kind: str) -> "ReducedData":
        """Projected on the mean, the representers and `rank` vectors of the basis `kind`.

        What is cut off joins the projection errors.
        """
        if rank is None:
            return self
        vectors = self.basis(kind, rank).vectors
        if self.functionals is not None:
            vectors = np.vstack([observation_basis(self.functionals)[0], vectors])
        # The two sets are each orthonormal, but may share directions.
        _, singular_values, axes = np.linalg.svd(vectors, full_matrices=False)
        axes = axes[singular_values > 1e-10]
        cut = self.coordinates - self.coordinates.mean(axis=0)
        cut -= (cut @ axes.T) @ axes
        return replace(
            self,
            coordinates=self.coordinates - cut,
            projection_errors=np.sqrt(self.projection_errors**2 + squared_rows(cut)),
        )

    def _by_snapshot(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in _BY_SNAPSHOT}
        return {name: array for name, array in arrays.items() if array is not None}


def observation_basis(functionals: Array) -> tuple[Array, Array]:
    """An orthonormal basis (q, r) of the span W of the representers `functionals` (m, r).

    The second result (m, q) takes readings to coordinates in that basis. A sensor that depends
    on others adds nothing to W; its readings are averaged in.
    """
    # Each sensor may have its own units, so the rank is judged on rows of length 1.
    norms = np.sqrt(squared_rows(functionals))
    norms[norms == 0] = 1
    mix, singular_values, axes = np.linalg.svd(functionals / norms[:, None], full_matrices=False)
    kept = singular_values > _DEPENDENT
    return axes[kept], mix[:, kept] / singular_values[kept] / norms[:, None]
