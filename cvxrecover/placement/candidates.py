"""All that may be chosen: the sensors already installed, then the candidates."""

from dataclasses import dataclass
from itertools import count as numbers
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, real_array, require_finite
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout
from cvxrecover.sensors.functionals import Sensors, as_sensors
from cvxrecover.sensors.noise import as_noise


@dataclass(frozen=True, eq=False)
class Candidates:
    """The rows of `matrix`: `installed` sensors, and after them the `offered` ones.

    `numbers` gives each row's place among those offered. An installed sensor has that of the
    candidate that reads the same, or -1. An empty name is made up when the sensor is chosen.
    """

    matrix: sparse.csr_array
    installed: int
    numbers: Array
    names: tuple[str, ...]
    positions: Array | None
    noise: Array
    layout: Layout

    @classmethod
    def of(cls, candidates: Any, installed: Any, layout: Layout) -> "Candidates":
        offered = np.arange(layout.size) if candidates is None else candidates
        parts = [_part(offered, layout, "candidates")]
        twins = np.empty(0, int)
        if installed is not None and not is_empty(installed):
            parts.insert(0, _part(installed, layout, "installed"))
            twins = _twins(parts[0][0], parts[1][0])
        matrices, names, positions, noise = zip(*parts, strict=True)
        if len(twins) and positions[0] is None and positions[1] is not None and twins.min() >= 0:
            positions = (positions[1][twins], positions[1])
        located = len({None if p is None else p.shape[1] for p in positions} - {None}) == 1
        return cls(
            sparse.vstack(matrices, format="csr"),
            len(twins),
            np.concatenate([twins, np.arange(matrices[-1].shape[0])]),
            sum(names, ()),
            np.vstack(positions) if located and all(p is not None for p in positions) else None,
            np.concatenate(noise),
            layout,
        )

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def offered(self) -> int:
        return len(self) - self.installed

    def places(self, purpose: str) -> Array:
        if self.positions is None:
            raise InputError(
                f"{purpose} needs to know where the sensors are; give the mesh with --mesh "
                "(layout= in Python), or candidates with positions"
            )
        return self.positions

    def each(self, values: Any, name: str) -> Array:
        """One value for all, or one for each candidate offered, as one for each row, or NaN."""
        values = real_array(values, name)
        require_finite(values, name)
        if values.shape not in ((), (self.offered,)):
            raise InputError(
                f"{name}: give one number, or one for each of the {self.offered} candidates, "
                f"not shape {values.shape}"
            )
        if values.min() < 0:
            raise InputError(f"{name} must not be negative")
        if not values.ndim:
            return np.full(len(self), values)
        return np.append(values, np.nan)[self.numbers]

    def levels(self, noise: Any) -> tuple[Array, Array]:
        """Each row's noise as a level, plus a share of its typical reading."""
        share = np.zeros(len(self))
        if isinstance(noise, str):
            unit = as_noise(noise, np.ones(1))
            levels, share[:] = np.zeros(len(self)), 0 if unit is None else unit.root[0, 0]
        elif noise is None:
            levels = self.each(np.nan_to_num(self.noise[self.installed :]), "noise")
            if np.isnan(self.noise[self.installed :]).all():
                if (self.noise > 0).any():
                    raise InputError(
                        "the installed sensors have noise; give that of new ones too, or 0"
                    )
                levels[:] = 0
        else:
            levels = self.each(noise, "noise")
        own = np.flatnonzero(~np.isnan(self.noise[: self.installed]))
        levels[own], share[own] = self.noise[own], 0
        if not (levels >= 0).all():
            raise InputError("give the installed sensors their own noise, or one level for all")
        return levels, share

    def sensors(self, rows: Array, noise: Array) -> Sensors:
        """These rows, each under a name of its own."""
        taken = {self.names[row] for row in rows}
        spare = (name for number in numbers(1) if (name := f"s{number}") not in taken)
        names: list[str] = []
        for row in rows:
            name = self.names[row]
            names.append(name if name and name not in names else next(spare))
        positions = None if self.positions is None else self.positions[rows]
        return Sensors(self.matrix[rows], tuple(names), positions, noise if noise.any() else None)


def is_empty(given: Any) -> bool:
    return isinstance(given, list | tuple | range | np.ndarray) and not len(given)


def _part(given: Any, layout: Layout, label: str) -> tuple[Any, tuple[str, ...], Any, Array]:
    """The matrix, names, positions and noise of some sensors, as far as they are known."""
    try:
        sensors = as_sensors(given, layout.size)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    indices, positions = sensors.indices, sensors.positions
    names = sensors.names if isinstance(given, Sensors) else ("",) * len(sensors)
    if not names[0] and indices is not None and layout.labels:
        names = tuple(layout.labels[index] for index in indices)
    if positions is None and layout.geometry is not None:
        weights = abs(sensors.matrix)
        positions = weights @ layout.coordinates() / weights.sum(axis=1).clip(1e-300)[:, None]
    if positions is not None:
        require_finite(positions, f"{label}: positions")
    noise = np.full(len(sensors), np.nan) if sensors.noise is None else sensors.noise
    return sensors.matrix, names, positions, noise


def _twins(installed: Any, offered: Any) -> Array:
    """For each installed sensor, a candidate that reads the same, or -1."""
    sizes, others = (np.asarray(m.multiply(m).sum(axis=1)) for m in (installed, offered))
    overlap = (installed @ offered.T).tocoo()
    gaps = sizes[overlap.row] + others[overlap.col] - 2 * overlap.data
    same = gaps <= 1e-14 * sizes[overlap.row]
    twins = np.full(len(sizes), -1)
    twins[overlap.row[same]] = overlap.col[same]
    return twins
