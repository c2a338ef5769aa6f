"""The min-max problem in the well-scaled form that every solver works on."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._mpi import ALONE, Communicator

_EPS = float(np.finfo(float).eps)
_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class Whitening:
    """`(readings - centre) @ transform` has columns of mean 0 and mean square 1, uncorrelated.

    The `transform` (m, q) leaves out the combinations of readings that vary by rounding only;
    `unseen` (m, m - q) spans them.
    """

    centre: Array
    transform: Array
    unseen: Array

    @classmethod
    def of(cls, readings: Array) -> "Whitening":
        count, width = readings.shape
        # Rounding is in proportion to a reading's size, not to its variation.
        size = np.maximum(readings.max(axis=0), -readings.min(axis=0))
        size[size == 0] = 1
        factor = np.zeros((width + 1, width + 1))
        for rows in blocks(count, max(_BLOCK, 8 * width)):
            shifted = (readings[rows] - readings[0]) / size
            design = np.column_stack([np.ones(len(shifted)), shifted])
            factor = np.linalg.qr(np.vstack([factor, design]), mode="r")
        centre = readings[0] + size * factor[0, 1:] / factor[0, 0]
        _, spread, axes = np.linalg.svd(factor[1:, 1:] / np.sqrt(count))
        seen = spread > 100 * _EPS * np.sqrt(width)
        directions = axes.T / size[:, None]
        return cls(centre, directions[:, seen] / spread[seen], directions[:, ~seen])

    @property
    def rank(self) -> int:
        return self.transform.shape[1]

    def whitened(self, matrix: Array) -> Array:
        """The X with `transform @ X = matrix`, for a square `transform`."""
        # Rows are equilibrated first, since each sensor may have its own unit.
        rows = abs(self.transform).max(axis=1, keepdims=True)
        return np.linalg.solve(self.transform / rows, matrix / rows)

    def design(self, readings: Array) -> Array:
        """Rows `a_j = (1, whitened readings)`."""
        return np.column_stack([np.ones(len(readings)), (readings - self.centre) @ self.transform])


@dataclass(frozen=True, eq=False)
class Problem:
    """`min_X max_j |u_j - a_j X|`, made from readings (J, m) and targets (J, N) without a copy.

    The `a_j` are whitened readings. The `u_j` are what least squares leaves of the targets, the
    largest scaled to 1. So X (1 + q, N) is a correction to the least-squares map `fit`.
    """

    readings: Array
    targets: Array
    whitening: Whitening
    fit: Array
    scale: float = 1.0
    communicator: Communicator = ALONE

    @classmethod
    def of(cls, readings: Array, targets: Array, communicator: Communicator = ALONE) -> "Problem":
        whitening = communicator.lead(lambda: Whitening.of(readings))
        fit = np.zeros((1 + whitening.rank, targets.shape[1]))
        problem = cls(readings, targets, whitening, fit, communicator=communicator)
        problem = problem._fitted()
        # The design is orthogonal only up to rounding, which shows if the fit is nearly exact.
        return problem._fitted() if problem.exact_below > 1e-7 else problem

    def __len__(self) -> int:
        return len(self.readings)

    @cached_property
    def least_squares_errors(self) -> Array:
        return self.squared_errors(np.zeros_like(self.fit))

    @cached_property
    def exact_below(self) -> float:
        """The size, on the scale of the `u_j`, under which a residual is only rounding."""
        sample = slice(None, None, 1 + len(self) // 64)
        size = abs(self.targets[sample]) + abs(self.readings[sample]) @ abs(self.affine_map()[0])
        return 8 * _EPS * float(np.sqrt(squared_rows(size).max())) / self.scale

    def with_every_direction(self) -> "Problem":
        """The same problem, with rows of X also for the readings' combinations that never vary.

        They change no error, but a constraint or a penalty on the map may need them.
        """
        centre, transform, unseen = astuple(self.whitening)
        whitening = Whitening(centre, np.hstack([transform, unseen]), unseen[:, :0])
        fit = np.pad(self.fit, ((0, unseen.shape[1]), (0, 0)))
        return replace(self, whitening=whitening, fit=fit)

    def rows(self, which: Any) -> tuple[Array, Array]:
        """The `a_j` and `u_j` of some snapshots."""
        design = self.whitening.design(self.readings[which])
        return design, (self.targets[which] - self.targets[0] - design @ self.fit) / self.scale

    def squared_errors(self, correction: Array) -> Array:
        """`|u_j - a_j X|²` of all J snapshots. Each rank scans its share, a block at a time."""
        total = self.fit + self.scale * correction
        matrix = self.whitening.transform @ total[1:]

        def scan() -> Array:
            errors = [np.empty(0)]
            for rows in blocks(self.communicator.share(len(self)), _BLOCK):
                residuals = self.targets[rows] - (self.targets[0] + total[0])
                residuals -= (self.readings[rows] - self.whitening.centre) @ matrix
                errors.append(squared_rows(residuals))
            return np.concatenate(errors)

        return np.concatenate(self.communicator.gather(scan)) / self.scale**2

    def affine_map(self, correction: Array | float = 0.0) -> tuple[Array, Array]:
        """The matrix (m, N) of X in the caller's units, and its value (N,) at the mean reading."""
        total = self.fit + self.scale * correction
        return self.whitening.transform @ total[1:], self.targets[0] + total[0]

    def correction(self, matrix: Array, offset: Array) -> Array:
        """The X that predicts as `readings @ matrix + offset` does on these snapshots."""
        mapped = np.zeros_like(self.fit)
        for rows in blocks(len(self), _BLOCK):
            predicted = self.readings[rows] @ matrix + offset - self.targets[0]
            mapped += self.whitening.design(self.readings[rows]).T @ predicted
        return (mapped / len(self) - self.fit) / self.scale

    def _fitted(self) -> "Problem":
        """With what least squares can still explain moved into `fit`, and the rest scaled to 1."""

        def projection() -> Array:
            total = np.zeros_like(self.fit)
            for rows in blocks(self.communicator.share(len(self)), _BLOCK):
                design, residuals = self.rows(rows)
                total += design.T @ residuals
            return total

        change = self.scale * np.sum(self.communicator.gather(projection), axis=0) / len(self)
        unscaled = replace(self, fit=self.fit + change, scale=1.0)
        errors = unscaled.least_squares_errors
        problem = replace(unscaled, scale=float(np.sqrt(errors.max())) or 1.0)
        problem.__dict__["least_squares_errors"] = errors / problem.scale**2
        return problem
