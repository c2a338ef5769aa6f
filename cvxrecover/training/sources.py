"""From snapshots to `ReducedData`, and what all sources of snapshots have in common."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxrecover._checks import Array, finite_matrix
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout, LayoutLike
from cvxrecover.sensors.functionals import Sensors, SensorsLike, as_sensors
from cvxrecover.spaces.product import Product, ProductLike, as_product
from cvxrecover.spaces.reduction import reduce_snapshots
from cvxrecover.spaces.snapshots import SnapshotsLike, as_snapshots
from cvxrecover.spaces.space import Space
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings

_MOST_SENSORS = 5000


@dataclass(frozen=True, eq=False)
class Setup:
    """What is known of the fields before any snapshot is read.

    `representers` (m, n) are `L K⁻¹` for the sensors' matrix L and the product's matrix K. They
    and `sensors` are None if only recorded readings are known.
    """

    sensors: Sensors | None
    product: Product
    layout: Layout | None
    representers: Array | None

    @classmethod
    def checked(
        cls,
        size: int,
        sensors: SensorsLike | None,
        product: ProductLike,
        layout: LayoutLike | None = None,
        representers: ArrayLike | None = None,
    ) -> "Setup":
        """From what a user gave, for fields of `size` values."""
        checked_layout = None if layout is None else Layout.of(layout, size)
        inner_product = as_product(product, size, checked_layout, factorise=representers is None)
        if sensors is None:
            return cls(None, inner_product, checked_layout, None)
        checked_sensors = as_sensors(sensors, size)
        if len(checked_sensors) > _MOST_SENSORS:
            raise InputError(
                f"there are {len(checked_sensors)} sensors, and the limit is {_MOST_SENSORS}"
            )
        if representers is None:
            rows = inner_product.representers(checked_sensors.matrix)
        else:
            rows = _checked_representers(representers, checked_sensors, inner_product)
        return cls(checked_sensors, inner_product, checked_layout, rows)

    @property
    def known_sensors(self) -> Sensors:
        """The sensors, for a source that makes its own snapshots and must read them."""
        if self.sensors is None:
            raise InputError("a parametric problem needs the sensors themselves")
        return self.sensors

    def spanned(self, settings: Settings) -> Array | None:
        """Fields that the basis must hold: the representers, and a field for model error.

        Model error acts outside the representers' span too, so the basis needs a direction there.
        """
        if self.representers is None or not settings.model_error:
            return self.representers
        outside = np.random.default_rng(0).standard_normal(self.representers.shape[1])
        return np.vstack([self.representers, outside])

    def reduced_data(
        self, space: Space, readings: Array, coordinates: Array, projection_errors: Array
    ) -> ReducedData:
        """Snapshots in `space`, with the zero field and the sensors in its coordinates."""
        zero = -(space.basis @ space.product.apply(space.origin[None])[0])
        data = ReducedData(readings, coordinates, projection_errors, zero)
        if self.sensors is None:
            return data
        return replace(
            data,
            functionals=self.sensors.measure(space.basis).T,
            baseline=self.sensors.measure(space.origin),
        )


@dataclass(frozen=True, eq=False)
class ReducedSource:
    """A source of snapshots, in the coordinates of `space`.

    Attributes:
        pointwise_projection_errors: (n,), the most that `space` leaves out of each entry.
        training, held_out: The snapshots to train on, and those that must have no part in it.
        details, caveats: The source's own figures and warnings.
        remainders: (K, n), what a cut basis leaves of snapshots that it has not seen.
    """

    space: Space
    pointwise_projection_errors: Array
    training: ReducedData
    held_out: ReducedData | None = None
    details: dict[str, Any] = field(default_factory=dict)
    caveats: tuple[str, ...] = ()
    remainders: Array | None = None

    def split(self, training_rows: Array, held_out_rows: Array) -> "ReducedSource":
        """With some of the snapshots held out."""
        held_out = self.training.of_rows(held_out_rows) if len(held_out_rows) else None
        return replace(self, training=self.training.of_rows(training_rows), held_out=held_out)


def from_snapshots(
    snapshots: SnapshotsLike, setup: Setup, settings: Settings, unseen_rows: Array | None = None
) -> ReducedSource:
    """Reduce the snapshots, and read the sensors on them. Without sensors there are no readings.

    If the basis has to be cut, it is built without the snapshots `unseen_rows`.
    """
    rows = as_snapshots(snapshots)
    unseen = None if unseen_rows is None else np.isin(np.arange(rows.shape[0]), unseen_rows)
    own_readings: list[Array] = []

    def measure(block: Array) -> None:
        settings.tell(f"reducing the snapshots, block {len(own_readings) + 1}")
        if setup.sensors is None:
            own_readings.append(np.empty((len(block), 0)))
        else:
            own_readings.append(setup.sensors.measure(block))

    settings.tell("finding a basis")
    reduction = reduce_snapshots(
        rows,
        setup.product,
        include=setup.spanned(settings),
        measure=measure,
        min_rank=settings.rank or 0,
        unseen=unseen,
        communicator=settings.communicator,
    )
    by_rank = settings.communicator.gather(lambda: own_readings)
    readings = np.vstack([block for blocks in by_rank for block in blocks])
    data = setup.reduced_data(
        reduction.space, readings, reduction.coordinates, reduction.projection_errors
    )
    if reduction.remainders is not None:
        data = replace(data, unseen=unseen, remainder_rows=reduction.remainder_rows)
    return ReducedSource(
        reduction.space,
        reduction.pointwise_projection_errors,
        data,
        remainders=reduction.remainders,
    )


def _checked_representers(given: ArrayLike, sensors: Sensors, product: Product) -> Array:
    representers = finite_matrix(given, "representers")
    if representers.shape == sensors.matrix.shape:
        misfit = abs(product.apply(representers) - sensors.matrix).max()
        if misfit <= 1e-6 * abs(sensors.matrix).max():
            return representers
    raise InputError("the representers are not those of these sensors in this product")
