"""From snapshots to a training set in coordinates, and what all sources of snapshots share."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxrecover._checks import Array, finite_matrix
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout
from cvxrecover.sensors.functionals import as_sensors
from cvxrecover.spaces.product import Product, as_product
from cvxrecover.spaces.reduction import Space, reduce_snapshots
from cvxrecover.training.data import ReducedData
from cvxrecover.training.settings import Settings

_MOST_SENSORS = 5000


@dataclass(frozen=True, eq=False)
class Setup:
    """What is known of the fields before any snapshot is read. The sensors may be None."""

    sensors: Any
    product: Product
    layout: Layout | None
    representers: Any

    @classmethod
    def checked(
        cls, size: int, sensors: Any, product: Any, layout: Any, representers: Any
    ) -> "Setup":
        layout = None if layout is None else Layout.of(layout, size)
        sensors = None if sensors is None else as_sensors(sensors, size)
        product = as_product(product, size, layout, factorise=representers is None)
        if sensors is None:
            return cls(None, product, layout, None)
        if len(sensors) > _MOST_SENSORS:
            raise InputError(f"there are {len(sensors)} sensors, and the limit is {_MOST_SENSORS}")
        if representers is None:
            return cls(sensors, product, layout, product.representers(sensors.matrix))
        representers, matrix = finite_matrix(representers, "representers"), sensors.matrix
        fitting = representers.shape == matrix.shape
        if (
            not fitting
            or abs(product.apply(representers) - matrix).max() > 1e-6 * abs(matrix).max()
        ):
            raise InputError("the representers are not those of these sensors in this product")
        return cls(sensors, product, layout, representers)

    def spanned(self, settings: Settings) -> Any:
        """Fields that the space must hold: W and, for model error to act on, one outside W."""
        if self.representers is None or not settings.model_error:
            return self.representers
        other = np.random.default_rng(0).standard_normal(self.representers.shape[1])
        return np.vstack([self.representers, other])

    def training(
        self, space: Space, readings: Array, coordinates: Array, projection_errors: Array
    ) -> ReducedData:
        zero = -(space.basis @ space.product.apply(space.origin[None])[0])
        if self.sensors is None:
            return ReducedData(readings, coordinates, projection_errors, zero)
        measure = self.sensors.measure
        return ReducedData(
            readings,
            coordinates,
            projection_errors,
            zero,
            measure(space.basis).T,
            measure(space.origin),
        )


@dataclass(frozen=True, eq=False)
class Reduced:
    """A source in coordinates. `pointwise_projection_errors` (n,) bounds, entry by entry, what `space` leaves out.

    If the basis was cut, `remainders` (K, n) are what it leaves of snapshots that it has not seen.
    Where recorded readings train the map, `measured` (J, m) is what the sensors would have read.
    """

    space: Space
    pointwise_projection_errors: Array
    training: ReducedData
    held_out: ReducedData | None = None
    details: dict[str, Any] = field(default_factory=dict)
    caveats: tuple[str, ...] = ()
    remainders: Array | None = None
    measured: Array | None = None


def from_snapshots(
    snapshots: Any,
    setup: Setup,
    settings: Settings,
    recorded: Array | None = None,
    unseen: Array | None = None,
) -> Reduced:
    """`recorded` readings (J, m) take the place of those that the sensors would give.

    If the basis has to be cut, it is built without the snapshots in the mask `unseen` (J,).
    """
    parts: list[Array] = []

    def measure(block: Array) -> None:
        settings.tell(f"reducing the snapshots, block {len(parts) + 1}")
        parts.append(
            np.empty((len(block), 0)) if setup.sensors is None else setup.sensors.measure(block)
        )

    settings.tell("finding a basis")
    reduction = reduce_snapshots(
        snapshots,
        setup.product,
        include=setup.spanned(settings),
        measure=measure,
        min_rank=settings.rank or 0,
        unseen=unseen,
        communicator=settings.communicator,
    )
    measured = np.vstack(
        [part for share in settings.communicator.gather(lambda: parts) for part in share]
    )
    readings = measured if recorded is None else recorded
    training = setup.training(
        reduction.space, readings, reduction.coordinates, reduction.projection_errors
    )
    if reduction.remainders is not None:
        training = replace(training, unseen=unseen, remainder_rows=reduction.remainder_rows)
    # Recorded readings carry errors of their own, which a map must not be made to reproduce.
    needed = settings.method in ("one-space", "minimum-norm") or settings.model_error
    if setup.sensors is not None and not needed:
        slip = abs(readings - measured).max(axis=0)
        if (slip > 1e-9 * measured.std(axis=0) + 1e-14 * abs(measured).max(axis=0)).any():
            training = replace(training, functionals=None, baseline=None)
    return Reduced(
        reduction.space,
        reduction.pointwise_projection_errors,
        training,
        remainders=reduction.remainders,
        measured=None if setup.sensors is None or recorded is None else measured,
    )
