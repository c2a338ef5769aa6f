"""All that a user can see of a model, as plain data."""

import numpy as np
from scipy import sparse

from . import samples

LEVEL = 0.9
# Sentences, which may be reworded.
_WORDING = ("kind", "note", "problem")


def load_of_rod(y):
    """A right-hand side that is not affine in y, so that a file cannot hold it."""
    return np.exp(y[0] / 2) + y[1] ** 2 * np.linspace(0, 1, samples.ROD_SIZE)


# What `cr.load` is given again, by the names that a model's record lists.
FUNCTIONS = {"coefficients": np.exp, "rhs": load_of_rod}


def observe(recovery, readings, snapshots):
    """What the model says of `snapshots` (k, n) and their `readings` (k, m), by topic."""
    readings = np.array(readings)
    with_gap = readings[0].copy()
    with_gap[1] = np.nan
    faulty = readings[0].copy()
    faulty[-1] += 50

    summary = _without_wording(recovery.summary())
    held_out = summary.pop("held_out")
    caveats = summary.pop("caveats")
    sensitivity = summary.pop("sensitivity")
    check = recovery.check(np.vstack([readings, with_gap, faulty]))
    stored = {
        "fields": recovery.predict(readings),
        "errors": recovery.evaluate(snapshots, readings).errors,
        "check": _attributes(check, "unusual", "score", "suspect"),
        "summary": summary,
        "basis_decay": recovery.basis_decay()[:2],
        "sensor_names": recovery.sensor_names,
        "sensors": _attributes(recovery.sensors, "matrix", "names", "positions", "noise"),
        "layout": _layout(recovery.layout),
    }
    if recovery.method == "inversion":
        stored["parameters"] = recovery.parameters(readings, return_std=True)

    _, bounds = recovery.predict(readings[0], return_bounds=True, level=LEVEL)
    gap_field, gap_bounds = recovery.predict(with_gap, return_bounds=True, level=LEVEL)
    found = {
        "stored": stored,
        "sensitivity": sensitivity,
        "caveats": len(caveats),
        "field with a gap": gap_field,
        "norm bounds": [bounds.norm, gap_bounds.norm, held_out["bound"]],
        "validation": {
            "held_out": held_out,
            "pointwise": bounds.pointwise,
            "worst_case": recovery.worst_case(),
        },
    }
    return _plain(found)


def _layout(layout):
    if layout is None:
        return None
    parts = ("name", "sites", "components", "location", "scale", "units", "mask")
    return {
        "fields": [_attributes(field, *parts) for field in layout.fields],
        "geometry": _geometry(layout.geometry),
        **_attributes(layout, "labels", "origin"),
    }


def _geometry(geometry):
    if not hasattr(geometry, "axes"):
        return _attributes(geometry, "points", "cells", "cell_numbers")
    parts = ("name", "values", "units", "role", "bounds")
    return {
        "axes": [_attributes(axis, *parts) for axis in geometry.axes],
        "curved": [_attributes(axis, *parts) for axis in geometry.curved],
        "centred": geometry.centred,
    }


def _attributes(owner, *names):
    return None if owner is None else {name: getattr(owner, name) for name in names}


def _without_wording(value):
    if not isinstance(value, dict):
        return value
    return {key: _without_wording(item) for key, item in value.items() if key not in _WORDING}


def _plain(value):
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
