"""Errors of a recovery on snapshots whose truth is known."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxrecover._checks import Array, readings_array, real_array
from cvxrecover.errors import InputError
from cvxrecover.spaces.reduction import as_snapshots, read_blocks


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """One error for each snapshot, as a norm in the product of the fit. `kind` says which."""

    errors: Array = field(repr=False)
    kind: str

    @property
    def max_error(self) -> float:
        return float(self.errors.max())

    @property
    def rms_error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def worst(self) -> int:
        """The place of the largest error."""
        return int(self.errors.argmax())

    def __repr__(self) -> str:
        figures = f"max_error={self.max_error:.4g}, rms_error={self.rms_error:.4g}"
        return f"Evaluation({figures}, {self.kind})"


def evaluate(recovery: Any, snapshots: Any, readings: Any) -> Evaluation:
    """Predict and subtract, a block at a time; nothing is taken from the reduced coordinates."""
    if isinstance(snapshots, list | tuple):
        snapshots = real_array(snapshots, "snapshots")
    if getattr(snapshots, "shape", None) == (recovery.size,):
        snapshots = np.asarray(snapshots)[None]
    snapshots = as_snapshots(snapshots)
    count, size = snapshots.shape
    if size != recovery.size:
        raise InputError(
            f"the snapshots have {size} values each, but the model's fields have {recovery.size}"
            + ("; are they transposed? Each must be a row" if count == recovery.size else "")
        )
    if readings is None and recovery.sensors is None:
        raise InputError("this model knows no sensors, so give the snapshots' readings too")
    if readings is not None:
        readings = np.atleast_2d(readings_array(readings, recovery.sensor_names))
        if len(readings) != count:
            raise InputError(f"there are {len(readings)} rows of readings for {count} snapshots")
        if np.isnan(readings).all(axis=-1).any():
            row = np.isnan(readings).all(axis=-1).argmax()
            raise InputError(
                f"readings: row {row} has no reading, so it has no error; leave it out"
            )
    errors, done = np.empty(count), 0
    for block in read_blocks(snapshots):
        rows = slice(done, done + len(block))
        fields = recovery.predict(
            recovery.sensors.measure(block) if readings is None else readings[rows]
        )
        errors[rows], done = (
            np.sqrt(recovery._trained.space.product.squared_norms(fields - block)),
            rows.stop,
        )
    source = "their noise-free readings" if readings is None else "the readings given"
    return Evaluation(errors, f"measured on {count} snapshots, from {source}")
