"""Sensors as linear functionals: one row of a matrix each."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, MatrixLike, finite_sparse, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError

# With a larger fraction of nonzero entries, a dense product is faster than a sparse one.
_DENSE_FRACTION = 0.05


@record("sensors")
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Sensors:
    """m linear functionals on fields of n values: `readings = field @ matrix.T`.

    `len(sensors)` is m, and `sensors[which]` picks some of them. For sensors that read single
    entries see `at_indices`, and for sensors at positions on a mesh see `sensors_at`.

    Args:
        matrix: One row (m, n) for each sensor, dense or sparse.
        names: The labels of the sensors' columns in a table of readings; s1, s2, ... by default.
        positions: Where the sensors are (m, d), for plots.
        noise: The standard deviation (m,) of each sensor's error. `fit` takes it when it is given
            no noise.

    Attributes:
        matrix: A copy of the matrix, as a CSR array.
        names: The m names, as a tuple.
        positions, noise: As given, as float64 arrays or None.

    Raises:
        InputError: If the matrix is empty or not finite, a name is used twice, or there is not one
            name, position and noise level for each sensor.

    Example:
        One sensor reads the first of four values, and another reads their mean.

        >>> sensors = cr.Sensors([[1, 0, 0, 0], [0.25] * 4], names=["inlet", "mean"])
        >>> sensors.measure([10, 20, 30, 40])
        array([10., 25.])
    """

    matrix: sparse.csr_array
    names: tuple[str, ...] = ()
    positions: Array | None = None
    noise: Array | None = None

    def __init__(
        self,
        matrix: MatrixLike,
        names: Iterable[str] = (),
        positions: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        rows = finite_sparse(matrix, "sensors")
        count = rows.shape[0]
        if count == 0:
            raise InputError("sensors: there are none; give at least one")
        object.__setattr__(self, "matrix", rows)
        object.__setattr__(self, "names", sensor_names(names, count))
        object.__setattr__(self, "positions", _per_sensor(positions, "positions", count, ndim=2))
        object.__setattr__(self, "noise", _per_sensor(noise, "noise", count, ndim=1))

    @classmethod
    def at_indices(
        cls,
        indices: ArrayLike,
        size: int,
        *,
        names: Iterable[str] = (),
        positions: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> "Sensors":
        """Sensors that each read one entry of the field.

        Args:
            indices: The entries (m,), counted from 0.
            size: n, the number of values in a field.
            names, positions, noise: As for `Sensors`.

        Returns:
            The sensors, in the order of `indices`.

        Raises:
            InputError: If `indices` is a mask, or are not whole numbers from 0 to n - 1.

        Example:
            >>> ends = cr.Sensors.at_indices([0, 3], 4, names=["inlet", "outlet"])
            >>> ends.measure([10, 20, 30, 40])
            array([10., 40.])
        """
        columns = _checked_indices(indices, size)
        count = len(columns)
        rows = np.arange(count)
        matrix = sparse.csr_array((np.ones(count), (rows, columns)), shape=(count, size))
        return cls(matrix, names, positions, noise)

    @property
    def indices(self) -> Array | None:
        """The entry (m,) that each sensor reads, or None unless all read single entries."""
        entries_per_row = np.diff(self.matrix.indptr)
        if (entries_per_row == 1).all() and (self.matrix.data == 1).all():
            return self.matrix.indices.astype(int)
        return None

    def measure(self, snapshots: ArrayLike) -> Array:
        """The readings of some fields, without noise.

        Args:
            snapshots: Fields (J, n), or one field (n,).

        Returns:
            Their readings (J, m), or (m,) for one field.

        Raises:
            InputError: If a field does not have n values.

        Example:
            >>> difference = cr.Sensors([[-1, 0, 1]])
            >>> difference.measure([[1, 2, 4], [5, 5, 5]])
            array([[3.],
                   [0.]])
        """
        fields = real_array(snapshots, "snapshots")
        count, size = self.matrix.shape
        if fields.ndim not in (1, 2) or fields.shape[-1] != size:
            raise InputError(
                f"snapshots of shape {fields.shape} do not fit sensors on {size} values; "
                "each snapshot must be a row",
                code="snapshots",
            )
        # In a dense product, a NaN would reach even the sensors that do not read it.
        is_dense = self.matrix.nnz > _DENSE_FRACTION * count * size
        if is_dense and np.isfinite(fields.sum()):
            return fields @ self.matrix.toarray().T
        used = np.unique(self.matrix.indices)
        readings = self.matrix[:, used] @ fields[..., used].T
        return np.ascontiguousarray(readings.T)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, which: int | slice | Sequence[int] | Array) -> "Sensors":
        """The sensors picked by a number, a slice, a mask or a list of their numbers."""
        rows = np.atleast_1d(np.arange(len(self))[which])
        return Sensors(
            self.matrix[rows],
            tuple(self.names[row] for row in rows),
            None if self.positions is None else self.positions[rows],
            None if self.noise is None else self.noise[rows],
        )

    def __repr__(self) -> str:
        return f"Sensors({len(self)} on fields of {self.matrix.shape[1]} values)"


# What may be given as sensors: `Sensors`, m indices, or a dense or sparse (m, n) matrix.
SensorsLike: TypeAlias = Sensors | MatrixLike


def as_sensors(sensors: SensorsLike, size: int) -> Sensors:
    """The sensors that a user has given, checked against snapshots of `size` values."""
    if not isinstance(sensors, Sensors):
        is_matrix = sparse.issparse(sensors) or real_array(sensors, "sensors").ndim >= 2
        if not is_matrix:
            return _from_indices(sensors, size)
        sensors = Sensors(sensors)
    if sensors.matrix.shape[1] != size:
        raise InputError(
            f"the sensor matrix has shape {sensors.matrix.shape}, but a snapshot has {size} "
            "values; it needs one row per sensor and snapshots one row each (is one transposed?)"
        )
    return sensors


def sensor_names(names: Iterable[str], count: int) -> tuple[str, ...]:
    """A different name for each of `count` sensors; s1, s2, ... if none are given."""
    given = tuple(map(str, names))
    if not given:
        return default_names(count)
    if len(given) != count:
        raise InputError(f"sensors: {len(given)} names for {count} sensors")
    [(name, uses)] = Counter(given).most_common(1)
    if uses > 1:
        raise InputError(f"sensors: the name {name!r} is used {uses} times; rename one")
    return given


def _from_indices(indices: ArrayLike, size: int) -> Sensors:
    sensors = Sensors.at_indices(indices, size)
    only_zeros_and_ones = sensors.matrix.indices.max() <= 1
    if size > 2 and len(sensors) == size and only_zeros_and_ones:
        raise InputError(
            f"sensors: {size} zeros and ones are not indices; pass np.flatnonzero(mask) "
            f"for a mask, or a single functional as a matrix of shape (1, {size})"
        )
    return sensors


def _checked_indices(indices: ArrayLike, size: int) -> Array:
    """`indices` as integers (m,) from 0 to `size` - 1."""
    numbers = real_array(indices, "sensor indices")
    require_finite(numbers, "sensor indices")
    if np.asarray(indices).dtype == bool:
        raise InputError("sensors: got a boolean mask; pass np.flatnonzero(mask)")
    if numbers.ndim != 1 or (numbers != np.round(numbers)).any():
        raise InputError(
            "sensor indices must be a 1-D array of whole numbers; "
            "pass a single functional as a matrix of shape (1, n)"
        )
    outside = numbers[(numbers < 0) | (numbers >= size)]
    if outside.size:
        raise InputError(
            f"sensor index {outside[0]:.0f} is out of range: a snapshot has {size} values, "
            f"numbered 0 to {size - 1} (snapshots must be rows; are they transposed?)"
        )
    return numbers.astype(int)


def _per_sensor(given: ArrayLike | None, name: str, count: int, ndim: int) -> Array | None:
    """An optional array of `ndim` dimensions, with one row for each of `count` sensors."""
    if given is None:
        return None
    values = real_array(given, f"sensor {name}")
    if values.ndim != ndim or len(values) != count:
        raise InputError(
            f"sensor {name}: expected one per sensor ({count}), not shape {values.shape}"
        )
    return values


def default_names(count: int) -> tuple[str, ...]:
    """s1, s2, ...: the names of sensors that were given none."""
    return tuple(f"s{number}" for number in range(1, count + 1))
