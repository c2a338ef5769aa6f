"""Which sites and steps to leave out of snapshots that have missing values."""

from dataclasses import dataclass, replace

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError, warn
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.contents import LazyRows, spans
from cvxrecover.io.files import PathLike

GAP_TREATMENTS = ("keep", "drop-sites", "drop-steps")
_STEPS_LISTED = 10


@dataclass(frozen=True)
class _GapCounts:
    """Where the NaN are in snapshots of shape (J, n).

    Attributes:
        empty: (J,), true for a step in which some field has no value at all.
        by_value: (n,), the number of steps that lack this value. Empty steps are not counted.
        by_step: (J,), the number of values that this step lacks.
    """

    empty: Array
    by_value: Array
    by_step: Array


def treat_gaps(
    path: PathLike, values: Array | LazyRows, layout: Layout, gaps: str, columns: Array | None
) -> tuple[Array, Layout]:
    """Choose the steps and sites to keep, in one pass over the values.

    Args:
        path: The file, for warnings.
        values: The snapshots, (J, n).
        layout: What the n values are, without masks.
        gaps: One of `GAP_TREATMENTS`.
        columns: A mask (n,) of the values that will be kept, if a model has fixed them already.

    Returns:
        The numbers of the steps to keep, and the layout with the other sites masked.
    """
    counts = _count_gaps(values, layout, columns)
    _report_empty_steps(path, counts.empty)
    masked = _mask_sites(layout, counts, drop_sites=gaps == "drop-sites")
    filled = ~counts.empty
    if columns is None and gaps == "drop-sites":
        return np.flatnonzero(filled), masked

    # Every step lacks the masked values. Only what it lacks beyond those is a gap.
    masked_values = layout.size - masked.size if columns is None else 0
    incomplete = filled & (counts.by_step > masked_values)
    if gaps == "drop-steps":
        complete = filled & ~incomplete
        if not complete.any():
            raise InputError("every step has a gap; try --gaps drop-sites", code="choice-needed")
        return np.flatnonzero(complete), masked
    if incomplete.any():
        warn(
            f"{path}: {incomplete.sum()} steps lack values that others have, first step "
            f"{incomplete.argmax()}; they stay NaN unless you pass --gaps drop-sites or drop-steps"
        )
    return np.flatnonzero(filled), masked


def _count_gaps(values: Array | LazyRows, layout: Layout, columns: Array | None) -> _GapCounts:
    steps = len(values)
    empty = np.zeros(steps, bool)
    by_value = np.zeros(layout.size, int)
    by_step = np.zeros(steps, int)
    for start, stop in spans(steps, layout.size):
        missing = np.isnan(values[start:stop])
        if not missing.any():
            continue
        for field_columns in layout.slices.values():
            empty[start:stop] |= missing[:, field_columns].all(axis=1)
        by_value += missing[~empty[start:stop]].sum(axis=0)
        counted = missing if columns is None else missing[:, columns]
        by_step[start:stop] = counted.sum(axis=1)
    return _GapCounts(empty, by_value, by_step)


def _report_empty_steps(path: PathLike, empty: Array) -> None:
    if empty.all():
        raise InputError("no step has values for every field read", code="snapshots")
    if empty.any():
        listed = ", ".join(str(step) for step in np.flatnonzero(empty)[:_STEPS_LISTED])
        warn(
            f"{path}: {empty.sum()} of {len(empty)} steps have no values and are left out: {listed}"
        )


def _mask_sites(layout: Layout, counts: _GapCounts, *, drop_sites: bool) -> Layout:
    """Mask the sites that never have a value or, with `drop_sites`, all that ever lack one."""
    filled_steps = np.count_nonzero(~counts.empty)
    counts_by_field = layout.split(counts.by_value).values()  # each (sites, components)
    fields = []
    for field, missing_steps in zip(layout.fields, counts_by_field, strict=True):
        if drop_sites:
            mask = (missing_steps > 0).any(axis=1)
        else:
            mask = (missing_steps == filled_steps).all(axis=1)
        if mask.all():
            reason = f"every site of {field.name} has a gap; try --gaps drop-steps"
            raise InputError(reason, code="choice-needed")
        if mask.any():
            field = replace(field, sites=int((~mask).sum()), mask=mask)
        fields.append(field)
    masked = replace(layout, fields=tuple(fields))
    if not layout.labels:
        return masked
    labels = np.array(layout.labels)[masked.present]
    return replace(masked, labels=tuple(labels.tolist()))
