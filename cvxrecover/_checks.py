"""Validation at the boundary: whatever a user passed in, float64 arrays out."""

import os
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxrecover.errors import InputError

Array = NDArray[Any]


def real_array(values: Any, name: str) -> Array:
    """`values` as float64, copied only if need be. Masked entries become NaN."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if sparse.issparse(values):
        values = values.toarray()
    if isinstance(values, str | os.PathLike):
        raise InputError(
            f"{name} must be numbers, not {os.fspath(values)!r}; for a file, pass the `.values` "
            "of read_snapshots or read_readings"
        )
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            if hasattr(values, "isna"):  # pandas has a gap of its own, which is no float
                array = np.where(values.isna(), np.nan, array)
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        if hasattr(values, "times") and hasattr(values, "values"):
            raise InputError(f"{name}: pass the `.values` of what was read") from None
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise InputError(
            f"{name}: complex values are not supported; "
            "put the real and imaginary parts side by side as real columns"
        )
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be numbers, not {array.dtype.name}")
    array = array.astype(float, copy=False)
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def column_names(table: Any) -> tuple[str, ...]:
    """The names of a data frame's columns, or of one of its rows. Numbers are not names."""
    labels = getattr(table, "index" if getattr(table, "ndim", 2) == 1 else "columns", ())
    return tuple(label for label in labels if isinstance(label, str))


def readings_array(readings: Any, names: Sequence[str]) -> Array:
    """Readings as float64. Columns that bear the sensors' `names` are put in their order."""
    if labels := set(column_names(readings)):
        absent = [name for name in names if name not in labels]
        if not absent:
            readings = readings[list(names)]
        elif len(absent) < len(names):
            raise InputError(
                f"readings have no column for {', '.join(absent[:30])}, but have other sensors' "
                "names; add one of NaN for a sensor that is out, or pass a plain array in the "
                "sensors' order"
            )
    return real_array(readings, "readings")


def require_finite(array: Array, name: str, first_row: int = 0) -> None:
    """Name the first NaN or infinity. `first_row` is the place of a block in a larger array."""
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(array.sum()):  # one pass and no temporary in the usual case
            return
    places = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if not len(places):
        return
    place = places[0]
    kind = "NaN" if np.isnan(np.atleast_1d(array)[tuple(place)]) else "infinity"
    where = f"row {place[0] + first_row}, column {place[1]}" if array.ndim == 2 else f"{place[0]}"
    raise InputError(
        f"{kind} at {'' if array.ndim == 2 else 'entry '}{where} (counted from 0); "
        "every value must be finite",
        subject=name,
        code="snapshots" if name == "snapshots" else "invalid",
    )


def finite_matrix(values: Any, name: str) -> Array:
    """A finite float64 array with at least one row and one column."""
    array = real_array(values, name)
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(
            f"{name} must be a non-empty 2-D array with one row per snapshot, "
            f"not of shape {array.shape}"
        )
    require_finite(array, name)
    return array


def finite_sparse(values: Any, name: str) -> sparse.csr_array:
    """A dense or sparse matrix as a finite float64 CSR array of our own."""
    if not sparse.issparse(values):
        values = real_array(values, name)
    if values.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {values.shape}")
    matrix = sparse.csr_array(values, copy=True)
    matrix.data = real_array(matrix.data, name)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name}: holds NaN or infinity; every value must be finite")
    return matrix


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive_number(value: Any, name: str, *, or_zero: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    least = "zero or more" if or_zero else "above zero"
    raise InputError(f"{name} must be a finite number, {least}, not {value!r}")


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value
