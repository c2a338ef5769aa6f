"""Errors on snapshots whose truth is known, and how many of them are within their bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypedDict

import numpy as np
from scipy.special import bdtr

from cvxrecover._blocks import squared_rows
from cvxrecover._checks import Array
from cvxrecover.errors import warn
from cvxrecover.geometry.layout import Layout
from cvxrecover.spaces.product import Product
from cvxrecover.training.splits import time_blocks
from cvxrecover.validation import conformal

# Coverage is far below its level if twice as many errors exceed the bound as should, and chance
# would give that many with less than this probability.
_CHANCE = 0.01
_LEAST_FOR_BLOCKS = 50


class FieldErrors(TypedDict):
    """The errors of one field's values, over all points and snapshots, in its own `units`."""

    units: str
    rms_error: float
    max_error: float


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The errors on k snapshots. Only `Recovery.evaluate` fills in the last three attributes.

    Attributes:
        errors: (k,), each a norm in the product of the fit.
        kind: Which snapshots and readings these are, in words.
        fields: By each field's name, its `units`, and its `rms_error` and `max_error` at a point.
        bounds: (k,), the bound for each snapshot, if the model has bounds.
        coverage_by_block: For a model of a time series, the `coverage` in each of ten blocks.
    """

    errors: Array = field(repr=False)
    kind: str
    fields: dict[str, FieldErrors] = field(default_factory=dict)
    bounds: Array | None = None
    coverage_by_block: Array | None = None

    @property
    def max_error(self) -> float:
        """The largest error."""
        return float(self.errors.max())

    @property
    def rms_error(self) -> float:
        """The root mean square of the errors."""
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def worst(self) -> int:
        """The place of the largest error, counted from 0."""
        return int(self.errors.argmax())

    @property
    def coverage(self) -> float | None:
        """The fraction of the errors that are within their `bounds`."""
        return None if self.bounds is None else float(np.mean(self.errors <= self.bounds))

    def __repr__(self) -> str:
        figures = f"max_error={self.max_error:.4g}, rms_error={self.rms_error:.4g}"
        return f"Evaluation({figures}, {self.kind})"


def measured(
    error_blocks: Iterable[Array], product: Product, layout: Layout, kind: str
) -> Evaluation:
    """From blocks (k, n) of recovered less true fields, which are overwritten."""
    norms = []
    squares = np.zeros(layout.size)
    largest = np.zeros(layout.size)
    for block in error_blocks:
        norms.append(np.sqrt(product.squared_norms(block)))
        squares += squared_rows(block.T)
        largest = np.maximum(largest, np.abs(block, out=block).max(axis=0))
    errors = np.concatenate(norms)
    fields = {}
    for each, part in zip(layout.fields, layout.slices.values(), strict=True):
        fields[each.name] = FieldErrors(
            units=each.units,
            rms_error=float(np.sqrt(squares[part].mean() / len(errors))),
            max_error=float(largest[part].max()),
        )
    return Evaluation(errors, kind, fields)


def with_bounds(evaluation: Evaluation, bounds: Array, level: float, split: str) -> Evaluation:
    """With each snapshot's bound at `level`. Warns if far too few errors are within theirs.

    `split` is how the model was validated.
    """
    covered = evaluation.errors <= bounds
    count = len(covered)
    # At low levels, twice as many misses would be too lax a test; ten points more count too.
    most_misses = min(2 * (1 - level), 1.1 - level)
    if covered.mean() < 1 - most_misses and bdtr(covered.sum(), count, level) < _CHANCE:
        message = (
            f"only {covered.mean():.0%} of these {count} errors are within the {100 * level:g}% "
            "bound, so it does not hold for states like these. They differ from the training "
            "snapshots, or their readings have more noise than was given"
        )
        if split == "random":
            message += ". Snapshots that are a time series or runs need split='block' or groups"
        warn(message)
    by_block = None
    if split == "block" and count >= _LEAST_FOR_BLOCKS:
        by_block = conformal.coverage_by_block(covered, time_blocks(count))
    return replace(evaluation, bounds=bounds, coverage_by_block=by_block)
