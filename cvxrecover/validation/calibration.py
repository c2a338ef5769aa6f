"""Error bounds for unseen states, from errors on snapshots that a map was not trained on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover._records import record, stored_as
from cvxrecover.training.data import ReducedData
from cvxrecover.training.maps import Map
from cvxrecover.training.settings import Settings
from cvxrecover.training.splits import time_blocks
from cvxrecover.validation import conformal
from cvxrecover.validation.cross_validation import Fold
from cvxrecover.validation.instability import UNSTABLE, Instability

_SPLIT_WORDS = {"random": "", "block": " by time block", "group": " by group"}
# Every error counts for the bound on the norm. For pointwise bounds, a large cross-validation
# keeps the residuals of this many snapshots, or of a fifth, drawn from all folds.
_RESIDUALS_KEPT = 5000
# The number of a field's entries from which the level of its pointwise bounds is raised.
_ENTRIES_EXAMINED = 64
# What the basis leaves out matters from this fraction of the error on.
NOTICEABLE = 0.05
# Fewer groups than this do not show how much groups can differ.
_FEW_GROUPS = 8
# A short series hides its own slow changes, so its count of independent errors is too high.
_SHORT_SERIES_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Bounds:
    """The error bounds of k predicted fields; see `Recovery.predict`.

    Attributes:
        norm: (k,). With probability `level`, the error's norm is at most this.
        pointwise: (k, n). For each entry by itself, so is its error; not for all at once.
        level: That probability.
        kind: How far it is proved, in words.
        unusual: (k,), true for the rows that are unlike any training state. No bound holds there.
    """

    norm: Array
    pointwise: Array
    level: float
    kind: str
    unusual: Array


@dataclass(frozen=True, eq=False)
class LinearQuantities:
    """q linear functions of a field, in the three forms that their errors need.

    `on_coordinates` (r, q) are their values on the basis. What the basis leaves out adds at most
    `remainder_bound` (q,) to them. If the basis was cut, `on_remainders` (K, q) are their values
    on what it leaves of K snapshots that it has not seen.
    """

    on_coordinates: Array
    remainder_bound: Array
    on_remainders: Array | None = None

    def __len__(self) -> int:
        return len(self.remainder_bound)

    def __getitem__(self, which: Array | list[int] | slice) -> "LinearQuantities":
        return LinearQuantities(
            self.on_coordinates[:, which],
            self.remainder_bound[which],
            None if self.on_remainders is None else self.on_remainders[:, which],
        )


@record("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """k held-out errors, noise included.

    Attributes:
        residuals, projection_errors: (k', r) and (k',): the errors inside the basis, and their
            norms outside it, for the rows `sampled` among the k. Where that is None, for all.
        worst_truth, worst_residual: (r,): the snapshot of the largest error, and that error.
        split: How the snapshots were held out.
        exact: Whether the map in use made these errors, and not the maps of cross-validation.
        norms: (k,), all errors.
        blocks: (k,), the time block or group of each, unless the split is random.
        remainder_rows: (k',), where the remainders of a cut basis are stored for the residuals.
        all_rows: If the basis was cut, the k errors are of snapshots that it has not seen, and
            this has every held-out error.
        basis_has_seen: The basis leaves out a noticeable part of the errors, and was built from
            these snapshots or from others of their groups.
        instability: What `Instability` added to the errors, as a fraction of them.
        independent: For a time series, how many independent errors these are worth.
        rounding: No bound is below this.
    """

    residuals: Array
    projection_errors: Array = field(metadata=stored_as("tails"))
    worst_truth: Array
    split: str
    exact: bool
    worst_residual: Array | None = None
    norms: Array | None = None
    sampled: Array | None = None
    blocks: Array | None = None
    remainder_rows: Array | None = None
    all_rows: "Calibration | None" = None
    basis_has_seen: bool = False
    instability: float = 0.0
    independent: float | None = None
    rounding: float = 0.0

    @classmethod
    def of_folds(
        cls, folds: Sequence[Fold], fold_maps: Sequence[Map], final: Map, settings: Settings
    ) -> "Calibration":
        """For the map `final`, from one round of cross-validation."""
        trials = [
            (fold_map, fold.held_out) for fold_map, fold in zip(fold_maps, folds, strict=True)
        ]
        differences = Instability(folds, settings).differences(final, fold_maps)
        return cls.of(trials, settings.split, exact=False, differences=differences)

    @classmethod
    def of(
        cls,
        trials: Sequence[tuple[Map, ReducedData]],
        split: str,
        exact: bool,
        differences: Sequence[Array] | None = None,
    ) -> "Calibration":
        """From maps and the snapshots held out of each. `differences` are added to the errors."""
        held_out = ReducedData.joined([held for _, held in trials])
        residuals = np.vstack([recover(held.readings) for recover, held in trials])
        residuals -= held_out.coordinates
        instability = 0.0
        if differences is not None:
            size = np.hypot(np.linalg.norm(residuals), np.linalg.norm(held_out.projection_errors))
            added = np.vstack(differences)
            instability = float(np.linalg.norm(added) / (size + 1e3 * held_out.rounding or 1))
            residuals += added
        norms = np.sqrt(squared_rows(residuals) + held_out.projection_errors**2)
        labels = time_blocks(len(norms)) if split == "block" else held_out.groups
        independent = conformal.independent_count(residuals) if split == "block" else None

        def of_rows(rows: Array, sampled: Array) -> Calibration:
            worst = rows[norms[rows].argmax()]
            return cls(
                residuals[rows[sampled]],
                held_out.projection_errors[rows[sampled]],
                held_out.coordinates[worst].copy(),
                split,
                exact,
                worst_residual=residuals[worst].copy(),
                norms=norms[rows],
                sampled=sampled,
                blocks=None if labels is None else labels[rows],
                basis_has_seen=_basis_has_seen(held_out, rows, norms),
                instability=instability,
                independent=independent,
                rounding=held_out.rounding,
            )

        count = len(norms)
        kept = count if exact else max(_RESIDUALS_KEPT, count // 5)
        sampled = np.sort(np.random.default_rng(0).permutation(count)[:kept])
        whole = of_rows(np.arange(count), sampled)
        if held_out.remainder_rows is None or held_out.unseen is None or not held_out.unseen.any():
            return whole
        unseen = np.flatnonzero(held_out.unseen)
        stored = held_out.remainder_rows[unseen]
        honest = of_rows(unseen, np.flatnonzero(stored >= 0))
        return replace(honest, remainder_rows=stored[stored >= 0], all_rows=whole)

    @property
    def errors(self) -> Array:
        if self.norms is None:
            return np.sqrt(squared_rows(self.residuals) + self.projection_errors**2)
        return self.norms

    @property
    def worst_recovered(self) -> Array:
        """The coordinates (r,) that were recovered for `worst_truth`."""
        if self.worst_residual is None:
            return self.worst_truth + self.residuals[self.errors.argmax()]
        return self.worst_truth + self.worst_residual

    @property
    def kind(self) -> str:
        words = _SPLIT_WORDS[self.split]
        count = len(self.errors)
        if not self.exact:
            unseen = "" if self.all_rows is None else " that the basis has not seen"
            widened = ", and widened for the map's instability" if self.instability > 0.1 else ""
            return f"estimated by cross-validation{words} on {count} snapshots{unseen}{widened}"
        if words or self.basis_has_seen:
            return f"estimated on {count} snapshots held out{words}"
        return f"split-conformal on {count} held-out snapshots"

    def caveats(self, level: float) -> list[str]:
        """Why bounds at this level may be too small."""
        caveats = []
        if self.instability > UNSTABLE:
            caveats.append(
                "the map changes more than it should when a few snapshots are left out, as happens "
                "with about as many snapshots or runs as sensors. Its error bounds are widened "
                "for that, but remain rough; use more snapshots, the sensors' noise or a ridge"
            )
        if self.basis_has_seen:
            caveats.append(
                "the reduced basis leaves out a noticeable part of the error, and has seen the "
                "held-out snapshots or their runs, so the error bounds may be too small; fit "
                "again with a larger rank"
            )
        dependence = (self.all_rows or self)._dependence(level)
        return caveats if dependence is None else [*caveats, dependence]

    def _dependence(self, level: float) -> str | None:
        """A caveat if the time series is too short, or the groups too few, for this level."""
        if self.blocks is None or self.errors.max() <= 100 * self.rounding:
            return None
        count = len(np.unique(self.blocks))
        differ = conformal.blocks_differ(self.errors, self.blocks)
        covered = conformal.coverage_across_blocks(self.errors, self.blocks)
        noun = "time blocks" if self.split == "block" else "groups"
        independent = (self.independent or np.inf) / _SHORT_SERIES_MARGIN
        if independent < min(level / (1 - level), len(self.errors) / (2 * _SHORT_SERIES_MARGIN)):
            cause = (
                f"the {len(self.errors)} held-out errors change so slowly that they are worth "
                f"about {self.independent:.0f} independent ones"
            )
        elif self.split == "group" and count == 1:
            cause = "the held-out errors are all of one group"
        elif self.split == "group" and count < _FEW_GROUPS and differ:
            cause = f"the held-out errors are of only {count} groups, and differ between them"
        elif differ and covered < level:
            cause = (
                f"the errors differ so much between the {count} {noun} that those of the others "
                f"cover only {covered:.0%} of them"
            )
        else:
            return None
        remedy = "a longer series" if self.split == "block" else "more groups"
        return f"{cause}, so the error bounds at level {level:g} may be too small; use {remedy}"

    def norm_bound(self, level: float) -> float:
        """The norm that the error on a new state stays under, with probability `level`."""
        least = self.rounding
        if self.all_rows is not None:
            least = self.all_rows.norm_bound(level)
            level = min(level, conformal.highest_level(len(self.errors)))
        index = conformal.bound_index(self.errors[None], self.blocks, level)
        return max(float(np.partition(self.errors, index)[index]), least)

    def quantity_bounds(self, quantities: LinearQuantities, level: float) -> Array:
        """A bound (q,) on the error of each quantity, calibrated by itself."""
        source = self.for_level(level)
        if source.blocks is None:
            return source.pointwise_bounds(quantities, level)
        each = [source.pointwise_bounds(quantities[[i]], level) for i in range(len(quantities))]
        return np.concatenate(each)

    def pointwise_bounds(self, entries: LinearQuantities, level: float) -> Array:
        """A bound (n,) on the error of each entry. Between blocks, all share one raised level."""
        source = self.for_level(level)
        index = source.pointwise_index(entries, level)
        bounds = np.empty(len(entries))
        for columns, errors in source.error_blocks(entries):
            errors.partition(index, axis=1)
            bounds[columns] = errors[:, index]
        # An error of norm `rounding` in the coordinates changes an entry by at most this.
        least = self.rounding * np.sqrt(squared_rows(entries.on_coordinates.T))
        return np.maximum(bounds, least)

    def pointwise_index(self, entries: LinearQuantities, level: float) -> int:
        """The place of an entry's bound among its k' sorted errors."""
        if self.blocks is None:
            return conformal.conformal_index(len(self.residuals), level)
        examined = np.random.default_rng(0).permutation(len(entries))[:_ENTRIES_EXAMINED]
        errors = self.absolute_errors(entries[examined])
        return conformal.bound_index(errors, self.sampled_blocks, level)

    def for_level(self, level: float) -> "Calibration":
        """This calibration, or `all_rows` if too few remainders are stored for `level`."""
        if self.all_rows is not None and level > conformal.highest_level(len(self.residuals)):
            return self.all_rows
        return self

    @property
    def sampled_blocks(self) -> Array | None:
        """The time block or group (k',) of each residual."""
        return None if self.blocks is None else self.blocks[self.sampled]

    def absolute_errors(self, quantities: LinearQuantities) -> Array:
        """(q, k'): each quantity's held-out errors, with what the basis leaves out of them."""
        errors = quantities.on_coordinates.T @ self.residuals.T
        if self.remainder_rows is not None and quantities.on_remainders is not None:
            errors -= quantities.on_remainders[self.remainder_rows].T
            return np.abs(errors, out=errors)
        np.abs(errors, out=errors)
        errors += quantities.remainder_bound[:, None]
        return errors

    def error_blocks(self, quantities: LinearQuantities) -> Iterator[tuple[slice, Array]]:
        """`absolute_errors`, some 32 MB at a time."""
        for columns in blocks(len(quantities), 1 + 2**22 // len(self.residuals)):
            yield columns, self.absolute_errors(quantities[columns])


def _basis_has_seen(held_out: ReducedData, rows: Array, norms: Array) -> bool:
    """Whether the errors `norms` of some `rows` may be too small because of the basis.

    A basis that holds every snapshot does no harm. One that leaves something out has chosen what
    to leave out, and leaves less of the snapshots that it was built from than of new ones.
    """
    outside = np.linalg.norm(held_out.projection_errors[rows])
    rounding = 100 * held_out.rounding * np.sqrt(len(rows))
    if (
        held_out.reduced_model is not None
        or outside <= NOTICEABLE * np.linalg.norm(norms[rows]) + rounding
    ):
        return False
    if held_out.unseen is None or not held_out.unseen[rows].all():
        return True
    if held_out.groups is None:
        return False
    return bool(np.isin(held_out.groups[rows], held_out.groups[~held_out.unseen]).any())
