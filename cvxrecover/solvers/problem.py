"""The min-max problem in the well-scaled form that every solver works on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxrecover._blocks import blocks, squared_rows, triangular_factor
from cvxrecover._checks import Array
from cvxrecover._mpi import ALONE, Communicator

_EPS = float(np.finfo(float).eps)
_BLOCK_ROWS = 1024
# The rounding level is estimated from at most so many snapshots.
_SAMPLE_ROWS = 64
# Least squares is repeated if rounding is above this fraction of its largest error.
_NEARLY_EXACT = 1e-7


@dataclass(frozen=True, eq=False)
class Whitening:
    """`(readings - centre) @ transform` has uncorrelated columns of mean 0 and mean square 1.

    Attributes:
        centre: (m,), the mean readings.
        transform: (m, q). It leaves out the combinations of readings that vary only by rounding.
        constant_directions: (m, m - q), a basis of those combinations.
    """

    centre: Array
    transform: Array
    constant_directions: Array

    @classmethod
    def of(cls, readings: Array) -> "Whitening":
        """The whitening of `readings` (J, m), from a QR factorisation of `[1, readings]`."""
        count, width = readings.shape
        # Rounding is in proportion to a reading's size, not to its variation.
        size = np.maximum(readings.max(axis=0), -readings.min(axis=0))
        size[size == 0] = 1

        def design_blocks() -> Iterator[Array]:
            for rows in blocks(count, max(_BLOCK_ROWS, 8 * width)):
                # Differences from one row lose no digits to a large mean.
                shifted = (readings[rows] - readings[0]) / size
                yield np.column_stack([np.ones(len(shifted)), shifted])

        # The rows of zeros keep R square when there are few snapshots.
        factor = triangular_factor(design_blocks(), start=np.zeros((width + 1, width + 1)))
        # The first row of R holds the means, and the rest is the R of the centred readings.
        centre = readings[0] + size * factor[0, 1:] / factor[0, 0]
        _, singular_values, right_vectors = np.linalg.svd(factor[1:, 1:] / np.sqrt(count))
        varying = singular_values > 100 * _EPS * np.sqrt(width)
        directions = right_vectors.T / size[:, None]
        transform = directions[:, varying] / singular_values[varying]
        return cls(centre, transform, directions[:, ~varying])

    @property
    def rank(self) -> int:
        """q, the number of independent combinations of the readings that vary."""
        return self.transform.shape[1]

    def design(self, readings: Array) -> Array:
        """The rows `a_j = (1, whitened readings)`."""
        whitened = (readings - self.centre) @ self.transform
        return np.column_stack([np.ones(len(readings)), whitened])

    def whitened_matrix(self, matrix: Array) -> Array:
        """The X with `transform @ X = matrix`, for a square `transform`."""
        # Rows are equilibrated first, since each sensor may have its own unit.
        row_sizes = abs(self.transform).max(axis=1, keepdims=True)
        return np.linalg.solve(self.transform / row_sizes, matrix / row_sizes)


@dataclass(eq=False)
class Problem:
    """`min_X max_j |u_j - a_j X|`, made from readings and targets without a copy of either.

    The `a_j` are whitened readings. The `u_j` are what least squares leaves of the targets, with
    the largest scaled to 1. So X (1 + q, N) is a correction to the least-squares map, and the
    whole map predicts `targets[0] + a_j (fit + scale · X)`.

    Results are cached, so make a changed problem with `dataclasses.replace`.

    Attributes:
        readings: (J, m), in the caller's units.
        targets: (J, N), in the caller's units.
        whitening: Makes the `a_j` from the readings.
        fit: (1 + q, N), the least-squares map. It gives the difference from `targets[0]`, so that
            a large mean costs no digits.
        scale: The size, in the caller's units, of an error of 1.
        communicator: The ranks that share each scan of the snapshots. Each holds all the data.
    """

    readings: Array
    targets: Array
    whitening: Whitening
    fit: Array
    scale: float = 1.0
    communicator: Communicator = ALONE

    @classmethod
    def of(cls, readings: Array, targets: Array, communicator: Communicator = ALONE) -> "Problem":
        """Whiten the readings, subtract least squares, and scale."""
        whitening = communicator.lead(lambda: Whitening.of(readings))
        zero_fit = np.zeros((1 + whitening.rank, targets.shape[1]))
        problem = cls(readings, targets, whitening, zero_fit, communicator=communicator)
        problem = problem._with_least_squares_removed()
        # The design is orthogonal only up to rounding, which shows if the fit is nearly exact.
        if problem.rounding_level > _NEARLY_EXACT:
            problem = problem._with_least_squares_removed()
        return problem

    def __len__(self) -> int:
        return len(self.readings)

    @cached_property
    def least_squares_errors(self) -> Array:
        """(J,): the squared errors at X = 0."""
        return self.squared_errors(np.zeros_like(self.fit))

    @cached_property
    def rounding_level(self) -> float:
        """The size, on the scale of the `u_j`, under which a residual is only rounding."""
        sample = slice(None, None, 1 + len(self) // _SAMPLE_ROWS)
        matrix, _ = self.affine_map()
        # A residual is a difference of terms of these sizes.
        terms = abs(self.targets[sample]) + abs(self.readings[sample]) @ abs(matrix)
        largest = float(np.sqrt(squared_rows(terms).max()))
        return 8 * _EPS * largest / self.scale

    def with_every_direction(self) -> "Problem":
        """The same problem, with rows of X also for the combinations of readings that never vary.

        They change no error, but a constraint or a penalty on the map may need them.
        """
        constant = self.whitening.constant_directions
        transform = np.hstack([self.whitening.transform, constant])
        whitening = Whitening(self.whitening.centre, transform, np.empty((len(transform), 0)))
        fit = np.pad(self.fit, ((0, constant.shape[1]), (0, 0)))
        return replace(self, whitening=whitening, fit=fit)

    def rows(self, which: Array | slice) -> tuple[Array, Array]:
        """The `a_j` and the `u_j` of some snapshots."""
        design = self.whitening.design(self.readings[which])
        targets = (self.targets[which] - self.targets[0] - design @ self.fit) / self.scale
        return design, targets

    def squared_errors(self, correction: Array) -> Array:
        """`|u_j - a_j X|²` of all J snapshots. Each rank scans its part, a block at a time."""
        matrix, value_at_centre = self.affine_map(correction)

        def scan() -> Array:
            errors = [np.empty(0)]  # a rank may have no rows
            for rows in blocks(self.communicator.share(len(self)), _BLOCK_ROWS):
                residuals = self.targets[rows] - value_at_centre
                residuals -= (self.readings[rows] - self.whitening.centre) @ matrix
                errors.append(squared_rows(residuals))
            return np.concatenate(errors)

        return np.concatenate(self.communicator.gather(scan)) / self.scale**2

    def largest_error(self, correction: Array) -> float:
        """`max_j |u_j - a_j X|` over all J snapshots."""
        return float(np.sqrt(self.squared_errors(correction).max()))

    def affine_map(self, correction: Array | float = 0.0) -> tuple[Array, Array]:
        """The matrix (m, N) of X in the caller's units, and the map's value (N,) at the centre."""
        total = self.fit + self.scale * correction
        matrix = self.whitening.transform @ total[1:]
        value_at_centre = self.targets[0] + total[0]
        return matrix, value_at_centre

    def correction(self, matrix: Array, offset: Array) -> Array:
        """The X that predicts as `readings @ matrix + offset` does on these snapshots."""
        projection = np.zeros_like(self.fit)
        for rows in blocks(len(self), _BLOCK_ROWS):
            predicted = self.readings[rows] @ matrix + offset - self.targets[0]
            projection += self.whitening.design(self.readings[rows]).T @ predicted
        # AᵀA is J times the identity, so least squares needs no solve.
        return (projection / len(self) - self.fit) / self.scale

    def _with_least_squares_removed(self) -> "Problem":
        """With what least squares can still explain moved into `fit`, and the rest scaled to 1."""

        def project_own_rows() -> Array:
            total = np.zeros_like(self.fit)
            for rows in blocks(self.communicator.share(len(self)), _BLOCK_ROWS):
                design, residuals = self.rows(rows)
                total += design.T @ residuals
            return total

        projection = np.sum(self.communicator.gather(project_own_rows), axis=0)
        change = self.scale * projection / len(self)
        unscaled = replace(self, fit=self.fit + change, scale=1.0)
        errors = unscaled.least_squares_errors
        scale = float(np.sqrt(errors.max())) or 1.0
        problem = replace(unscaled, scale=scale)
        # Filling the cache saves one scan of all snapshots.
        problem.least_squares_errors = errors / scale**2
        return problem
