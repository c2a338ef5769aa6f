"""Checks of what a user passes in. Whatever the input, the arrays that come out are float64.

In every function, `name` is what the message calls the value. The arguments of type `Any` take
lists, data frames and the arrays of any library, which are told apart by their attributes.
"""

import os
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from cvxrecover.errors import ErrorCode, InputError

Array = NDArray[Any]
# What may be given as a matrix, dense or sparse.
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix

_MOST_NAMES_LISTED = 30


def real_array(values: Any, name: str) -> Array:
    """`values` as float64, copied only if that is needed. Masked entries become NaN."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if sparse.issparse(values):
        values = values.toarray()
    array = _as_array(values, name)
    if array.dtype.kind == "c":
        raise InputError(
            f"{name}: complex values are not supported; "
            "put the real and imaginary parts side by side as real columns",
            code=_code_for(name),
        )
    if array.dtype.kind not in "fiub":  # floats, signed and unsigned integers, booleans
        raise InputError(f"{name} must be numbers, not {array.dtype.name}", code=_code_for(name))
    array = array.astype(float, copy=False)
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def _as_array(values: Any, name: str) -> Array:
    """`values` as an array of any type but `object`."""
    if isinstance(values, str | os.PathLike):
        raise InputError(
            f"{name} must be numbers, not {os.fspath(values)!r}; for a file, pass the `.values` "
            "of read_snapshots or read_readings",
            code=_code_for(name),
        )
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            if hasattr(values, "isna"):  # pandas has its own missing value, which is not a float
                array = np.where(values.isna(), np.nan, array)
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        is_result_of_reader = hasattr(values, "times") and hasattr(values, "values")
        if is_result_of_reader:
            reason = f"{name}: pass the `.values` of what was read"
        else:
            reason = f"{name} must be a rectangular array of numbers: {error}"
        raise InputError(reason, code=_code_for(name)) from None
    return array


def _code_for(name: str) -> ErrorCode:
    """The code of an error in the argument `name`."""
    return "snapshots" if name == "snapshots" else "invalid"


def column_names(table: object) -> tuple[str, ...]:
    """The names of a data frame's columns, or of one of its rows. Numbers are not names."""
    is_one_row = getattr(table, "ndim", 2) == 1
    labels = getattr(table, "index" if is_one_row else "columns", ())
    return tuple(label for label in labels if isinstance(label, str))


def readings_array(readings: Any, names: Sequence[str]) -> Array:
    """Readings as float64. Columns that have the sensors' `names` are put in their order."""
    labels = set(column_names(readings))
    if labels:
        absent = [name for name in names if name not in labels]
        if not absent:
            readings = readings[list(names)]
        elif len(absent) < len(names):
            listed = ", ".join(absent[:_MOST_NAMES_LISTED])
            raise InputError(
                f"readings have no column for {listed}, but have other sensors' names; add a "
                "column of NaN for a sensor that is out, or pass a plain array in the sensors' "
                "order"
            )
    return real_array(readings, "readings")


def require_finite(array: Array, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity, and say where the first one is.

    If `array` is a block of a larger array, `first_row` is the number of its first row there.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(array.sum()):  # the usual case takes one pass and no temporary array
            return
    entries = np.atleast_1d(array)
    places = np.argwhere(~np.isfinite(entries))
    if not len(places):  # only the sum has overflowed
        return
    place = tuple(places[0])
    kind = "NaN" if np.isnan(entries[place]) else "infinity"
    if array.ndim == 2:
        where = f"row {place[0] + first_row}, column {place[1]}"
    else:
        where = f"entry {place[0]}"
    raise InputError(
        f"{kind} at {where} (counted from 0); every value must be finite",
        subject=name,
        code=_code_for(name),
    )


def finite_matrix(values: object, name: str) -> Array:
    """A finite float64 array with at least one row and one column."""
    array = real_array(values, name)
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(
            f"{name} must be a non-empty 2-D array with one row per snapshot, "
            f"not of shape {array.shape}",
            code=_code_for(name),
        )
    require_finite(array, name)
    return array


def finite_sparse(values: Any, name: str) -> sparse.csr_array:
    """A copy of a dense or sparse matrix, as a finite float64 CSR array."""
    if not sparse.issparse(values):
        values = real_array(values, name)
    if values.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {values.shape}")
    matrix = sparse.csr_array(values, copy=True)
    matrix.data = real_array(matrix.data, name)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name}: holds NaN or infinity; every value must be finite")
    return matrix


def whole_number(value: object, name: str, least: int = 1) -> int:
    """An integer of at least `least`. True and False are refused."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive_number(value: object, name: str, *, or_zero: bool = False) -> float:
    """A finite number above zero, or also zero with `or_zero`. True and False are refused."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        large_enough = number >= 0 if or_zero else number > 0
        if large_enough and np.isfinite(number):
            return number
    least = "zero or more" if or_zero else "above zero"
    raise InputError(f"{name} must be a finite number, {least}, not {value!r}")


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """A text that is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value
