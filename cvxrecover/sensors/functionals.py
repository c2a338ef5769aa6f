"""Sensors as linear functionals: one row of a matrix each."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, finite_sparse, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError


@record("sensors")
@dataclass(frozen=True, eq=False, repr=False)
class Sensors:
    """m linear functionals on fields of n values: `readings = field @ matrix.T`.

    `matrix` is (m, n), dense or sparse. `names` label the columns of a table of readings and
    default to s1, s2, ... `positions` (m, d) are for plots. `noise` (m,) is what `fit` takes when
    it is given none.
    """

    matrix: Any
    names: tuple[str, ...] = ()
    positions: Array | None = None
    noise: Array | None = None

    def __post_init__(self) -> None:
        matrix = finite_sparse(self.matrix, "sensors")
        count = matrix.shape[0]
        if count == 0:
            raise InputError("sensors: there are none; give at least one")
        names = tuple(map(str, self.names)) or tuple(f"s{i + 1}" for i in range(count))
        if len(names) != count:
            raise InputError(f"sensors: {len(names)} names for {count} sensors")
        name, uses = Counter(names).most_common(1)[0]
        if uses > 1:
            raise InputError(f"sensors: the name {name!r} is used {uses} times; rename one")
        object.__setattr__(self, "matrix", matrix)
        object.__setattr__(self, "names", names)
        for label, dimensions in (("positions", 2), ("noise", 1)):
            if getattr(self, label) is not None:
                values = real_array(getattr(self, label), f"sensor {label}")
                if values.ndim != dimensions or len(values) != count:
                    raise InputError(
                        f"sensor {label}: expected one per sensor ({count}), "
                        f"not shape {values.shape}"
                    )
                object.__setattr__(self, label, values)

    @classmethod
    def at_indices(cls, indices: Any, size: int, **labels: Any) -> "Sensors":
        """Sensors that read single entries, counted from 0, of a field of `size` values."""
        places = real_array(indices, "sensor indices")
        require_finite(places, "sensor indices")
        if np.asarray(indices).dtype == bool:
            raise InputError("sensors: got a boolean mask; pass np.flatnonzero(mask)")
        if places.ndim != 1 or (places != np.round(places)).any():
            raise InputError(
                "sensor indices must be a 1-D array of whole numbers; "
                "pass a single functional as a matrix of shape (1, n)"
            )
        outside = places[(places < 0) | (places >= size)]
        if outside.size:
            raise InputError(
                f"sensor index {outside[0]:.0f} is out of range: a snapshot has {size} values, "
                f"numbered 0 to {size - 1} (snapshots must be rows; are they transposed?)"
            )
        rows = np.arange(len(places))
        entries = (np.ones(len(places)), (rows, places.astype(int)))
        return cls(sparse.csr_array(entries, shape=(len(places), size)), **labels)

    @property
    def indices(self) -> Array | None:
        """The entry that each sensor reads, or None unless all read single entries."""
        single = (np.diff(self.matrix.indptr) == 1).all() and (self.matrix.data == 1).all()
        return self.matrix.indices.astype(int) if single else None

    def measure(self, snapshots: Any) -> Array:
        """Noise-free readings: (J, m) of snapshots (J, n), or (m,) of one field (n,)."""
        fields = real_array(snapshots, "snapshots")
        count, size = self.matrix.shape
        if fields.ndim not in (1, 2) or fields.shape[-1] != size:
            raise InputError(
                f"snapshots of shape {fields.shape} do not fit sensors on {size} values; "
                "each snapshot must be a row"
            )
        if self.matrix.nnz > 0.05 * count * size and np.isfinite(fields.sum()):
            return fields @ self.matrix.toarray().T
        used = np.unique(self.matrix.indices)
        return np.ascontiguousarray((self.matrix[:, used] @ fields[..., used].T).T)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, which: Any) -> "Sensors":
        """The sensors picked by a slice, a mask or a list of their numbers."""
        rows = np.atleast_1d(np.arange(len(self))[which])
        return Sensors(
            self.matrix[rows],
            tuple(self.names[i] for i in rows),
            None if self.positions is None else self.positions[rows],
            None if self.noise is None else self.noise[rows],
        )

    def __repr__(self) -> str:
        return f"Sensors({len(self)} on fields of {self.matrix.shape[1]} values)"


# What may be given as sensors: `Sensors`, m indices, or a dense or sparse (m, n) matrix.
SensorsLike: TypeAlias = Sensors | ArrayLike | sparse.sparray | sparse.spmatrix


def as_sensors(sensors: Any, size: int) -> Sensors:
    """Indices, a matrix or `Sensors`, checked against snapshots of `size` values."""
    if not isinstance(sensors, Sensors):
        if not sparse.issparse(sensors) and real_array(sensors, "sensors").ndim < 2:
            points = Sensors.at_indices(sensors, size)
            if len(points) == size > 2 and points.matrix.indices.max() < 2:
                raise InputError(
                    f"sensors: {size} zeros and ones are not indices; pass np.flatnonzero(mask) "
                    f"for a mask, or a single functional as a matrix of shape (1, {size})"
                )
            return points
        sensors = Sensors(sensors)
    if sensors.matrix.shape[1] != size:
        raise InputError(
            f"the sensor matrix has shape {sensors.matrix.shape}, but a snapshot has {size} "
            "values; it needs one row per sensor and snapshots one row each (is one transposed?)"
        )
    return sensors
