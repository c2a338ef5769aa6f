"""All that a set may hold: the sensors already installed, then the candidates."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout
from cvxrecover.sensors.functionals import Sensors, SensorsLike, as_sensors
from cvxrecover.sensors.noise import NoiseLike, noise_levels

# The number of an installed sensor that is not among the candidates offered.
NOT_OFFERED = -1
# Two rows are one functional if their squared distance is this fraction of their squared length.
_SAME_ROW = 1e-14


@dataclass(frozen=True, eq=False)
class Candidates:
    """The installed sensors, and after them the candidates offered. Each is one row.

    Attributes:
        matrix: (rows, n), their functionals.
        installed: How many rows are installed sensors.
        numbers: (rows,), each one's number among the candidates offered. An installed sensor has
            that of the candidate with the same functional, or `NOT_OFFERED`.
        names: Each one's name. An empty name is made up when the sensor is chosen.
        positions: (rows, d), if all are known.
        noise: (rows,), the level that each came with, or NaN.
        layout: What the n values are.
        without_installed: If some are installed, the candidates offered on their own. These may
            have positions though the installed sensors have none.
    """

    matrix: sparse.csr_array
    installed: int
    numbers: Array
    names: tuple[str, ...]
    positions: Array | None
    noise: Array
    layout: Layout
    without_installed: "Candidates | None" = None

    @classmethod
    def of(
        cls, candidates: SensorsLike | None, installed: SensorsLike | None, layout: Layout
    ) -> "Candidates":
        """From the arguments of `place_sensors`. By default each of the n values is offered."""
        if candidates is None:
            candidates = np.arange(layout.size)
        offered = _checked(candidates, layout, "candidates")
        if installed is None or is_empty(installed):
            return offered
        in_place = _checked(installed, layout, "installed")
        numbers = _matching_rows(in_place.matrix, offered.matrix)
        return cls(
            matrix=sparse.vstack([in_place.matrix, offered.matrix], format="csr"),
            installed=len(in_place),
            numbers=np.concatenate([numbers, offered.numbers]),
            names=in_place.names + offered.names,
            positions=_joined_positions(in_place.positions, offered.positions, numbers),
            noise=np.concatenate([in_place.noise, offered.noise]),
            layout=layout,
            without_installed=offered,
        )

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def offered(self) -> int:
        """How many rows are candidates offered."""
        return len(self) - self.installed

    def known_positions(self, needed_by: str) -> Array:
        """`positions`, for an option that cannot do without them."""
        if self.positions is None:
            raise InputError(
                f"{needed_by} needs to know where the sensors are; give the mesh with --mesh "
                "(layout= in Python), or candidates with positions"
            )
        return self.positions

    def each(self, given: object, name: str) -> Array:
        """The option `name`, checked and with a value for each row; see `_by_row`."""
        values = real_array(given, name)
        require_finite(values, name)
        if values.shape not in ((), (self.offered,)):
            raise InputError(
                f"{name}: give one number, or one for each of the {self.offered} candidates, "
                f"not shape {values.shape}"
            )
        if values.min() < 0:
            raise InputError(f"{name} must not be negative")
        return self._by_row(values)

    def noise_by_row(self, noise: NoiseLike) -> tuple[Array, Array]:
        """Each row's noise, as a level and a fraction of its root-mean-square reading.

        An installed sensor keeps the noise that it came with. By default the candidates do too.
        """
        if noise is None:
            noise = self._noise_of_offered()
        given_levels, fraction = noise_levels(noise, self.offered, "candidates")
        levels = self._by_row(given_levels)
        fractions = np.full(len(self), fraction)

        with_own_noise = np.flatnonzero(~np.isnan(self.noise[: self.installed]))
        levels[with_own_noise] = self.noise[with_own_noise]
        fractions[with_own_noise] = 0
        if np.isnan(levels).any() or levels.min() < 0:
            raise InputError("give the installed sensors their own noise, or one level for all")
        return levels, fractions

    def sensors(self, rows: Array, noise: Array) -> Sensors:
        """These rows with this `noise`, each under a name of its own."""
        taken = {self.names[row] for row in rows}
        numbered = (f"s{number}" for number in itertools.count(1))
        spare_names = (name for name in numbered if name not in taken)
        names: list[str] = []
        for row in rows:
            name = self.names[row]
            if not name or name in names:
                name = next(spare_names)
            names.append(name)
        positions = None if self.positions is None else self.positions[rows]
        return Sensors(self.matrix[rows], tuple(names), positions, noise if noise.any() else None)

    def _by_row(self, values: Array) -> Array:
        """One value for all, or one for each candidate offered, as an array (rows,).

        In the second case, an installed sensor that is not among the candidates gets NaN.
        """
        if values.ndim == 0:
            return np.full(len(self), values)
        return np.where(self.numbers == NOT_OFFERED, np.nan, values[self.numbers])

    def _noise_of_offered(self) -> ArrayLike:
        """The levels that the candidates came with, or zero."""
        levels = self.noise[self.installed :]
        if not np.isnan(levels).all():
            return np.nan_to_num(levels)
        if (self.noise[: self.installed] > 0).any():
            raise InputError("the installed sensors have noise; give that of new ones too, or 0")
        return 0.0


def is_empty(given: object) -> bool:
    """Whether `given` is a list or an array without entries."""
    return isinstance(given, list | tuple | range | np.ndarray) and len(given) == 0


def _checked(given: SensorsLike, layout: Layout, label: str) -> Candidates:
    """The sensors of the argument `label`, with what they and the layout tell of them."""
    try:
        sensors = as_sensors(given, layout.size)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None

    names = sensors.names if isinstance(given, Sensors) else ("",) * len(sensors)
    indices = sensors.indices
    if not names[0] and indices is not None and layout.labels:
        names = tuple(layout.labels[index] for index in indices)

    positions = sensors.positions
    if positions is None and layout.geometry is not None:
        # A functional lies at the centre of its weights. A row of zeros lies at the origin.
        weights = abs(sensors.matrix)
        totals = weights.sum(axis=1).clip(1e-300)
        positions = weights @ layout.coordinates() / totals[:, None]
    if positions is not None:
        require_finite(positions, f"{label}: positions")

    return Candidates(
        matrix=sensors.matrix,
        installed=0,
        numbers=np.arange(len(sensors)),
        names=names,
        positions=positions,
        noise=np.full(len(sensors), np.nan) if sensors.noise is None else sensors.noise,
        layout=layout,
    )


def _matching_rows(installed: sparse.csr_array, offered: sparse.csr_array) -> Array:
    """For each row of `installed`, the number of an equal row of `offered`, or `NOT_OFFERED`."""
    # |a - b|² = |a|² + |b|² - 2 a·b, for only those pairs that have an entry in common.
    overlaps = (installed @ offered.T).tocoo()
    installed_squares = installed.multiply(installed).sum(axis=1)[overlaps.row]
    offered_squares = offered.multiply(offered).sum(axis=1)[overlaps.col]
    squared_distances = installed_squares + offered_squares - 2 * overlaps.data
    is_same = squared_distances <= _SAME_ROW * installed_squares
    numbers = np.full(installed.shape[0], NOT_OFFERED)
    numbers[overlaps.row[is_same]] = overlaps.col[is_same]
    return numbers


def _joined_positions(
    installed: Array | None, offered: Array | None, numbers: Array
) -> Array | None:
    """The positions of all rows, or None unless all are known and have the same dimension.

    Installed sensors without positions take those of the candidates with their `numbers`.
    """
    if offered is None:
        return None
    if installed is None and NOT_OFFERED not in numbers:
        installed = offered[numbers]
    if installed is None or installed.shape[1] != offered.shape[1]:
        return None
    return np.vstack([installed, offered])
