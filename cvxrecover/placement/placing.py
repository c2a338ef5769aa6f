"""`place_sensors`: the sensors from which the snapshots are best recovered."""

from collections.abc import Callable

from cvxrecover.geometry.layout import LayoutLike
from cvxrecover.placement.constraint_options import ConstraintOptions, CostsLike, QuotasLike
from cvxrecover.placement.placer import PlacementMethod, Placer
from cvxrecover.placement.regions import RegionLike
from cvxrecover.sensors.functionals import Sensors, SensorsLike
from cvxrecover.sensors.noise import NoiseLike
from cvxrecover.spaces.product import ProductLike
from cvxrecover.spaces.snapshots import SnapshotsLike, as_snapshots


def place_sensors(
    snapshots: SnapshotsLike,
    count: int,
    product: ProductLike = None,
    noise: NoiseLike = None,
    *,
    method: PlacementMethod = "mean-square",
    modes: int | None = None,
    candidates: SensorsLike | None = None,
    layout: LayoutLike | None = None,
    installed: SensorsLike | None = None,
    allowed: RegionLike | None = None,
    forbidden: RegionLike | None = None,
    min_distance: float | None = None,
    at_least: QuotasLike | None = None,
    at_most: QuotasLike | None = None,
    costs: CostsLike | None = None,
    budget: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Sensors:
    """Choose `count` sensors from which the snapshots are best recovered.

    The same input always gives the same sensors. Sensors without noise all read something
    different, as far as the candidates and the constraints allow.

    A region is a text such as "x=0:0.5,y=0.2:" or "x=0.5,y=0.5,r=0.1", a function from positions
    (c, d) to a mask, a mask over the c candidates, some of their numbers, or a list of regions.

    Args:
        snapshots: (J, n), one per row, as for `fit`.
        count: The number of sensors in all, installed ones included. At most 1,000.
        product: The norm of the error, as for `fit`.
        noise: One level, one for each candidate, or a percentage, such as "1%", of each one's
            root-mean-square reading. By default that of `candidates`.
        method: The error to minimise, "mean-square" or "worst-case"; or one of the greedy rules
            for one-space recovery, "qr" and "inf-sup".
        modes: The number of POD modes. By default `count` for "qr", and half of it for "inf-sup".
        candidates: Indices, a (c, n) matrix or `Sensors`; by default each of the n values.
        layout: A `Mesh` or the `.layout` of `read_snapshots`, which gives the positions.
        installed: Indices, a matrix or `Sensors` that stay. They count in quotas, and cost nothing.
        allowed: The region in which new sensors must lie.
        forbidden: A region in which no new sensor may lie.
        min_distance: From a new sensor to any other.
        at_least: Quotas, as pairs (number, region): so many sensors or more lie in each region.
        at_most: Likewise, so many or fewer.
        costs: One price for all candidates, one for each, or a list of pairs (price, region). In
            a list, later entries overrule earlier ones, and all other candidates cost 1. An entry
            may also be an array with the price of each candidate.
        budget: The most that the new sensors may cost together. It goes with `costs`.
        progress: Called with a line of text now and then.

    Returns:
        The installed sensors, and then the new ones, the most useful first. They carry their
        noise, which `fit` takes.

    Raises:
        InputError: If the input cannot be used, or no set is found that keeps the constraints.
            The message then names those that exclude one another.

    Warns:
        RecoveryWarning: If an option has no effect, or some of the sensors add nothing.

    Example:
        Of four independent values, those that vary most are read, if the budget pays for them.

        >>> snapshots = np.random.default_rng(0).normal(size=(200, 4)) * [1, 8, 2, 4]
        >>> cr.place_sensors(snapshots, 2).indices.tolist()
        [1, 3]
        >>> cr.place_sensors(snapshots, 2, costs=[(5, "index=3")], budget=4).indices.tolist()
        [1, 2]
    """
    options = ConstraintOptions(
        allowed=allowed,
        forbidden=forbidden,
        min_distance=min_distance,
        at_least=at_least,
        at_most=at_most,
        costs=costs,
        budget=budget,
    )
    placer = Placer.checked(
        as_snapshots(snapshots),
        count,
        product,
        noise,
        method=method,
        modes=modes,
        candidates=candidates,
        layout=layout,
        installed=installed,
        options=options,
        progress=progress,
    )
    chosen = placer.choose(count)
    placer.warn_of(chosen)
    return placer.sensors(chosen)
