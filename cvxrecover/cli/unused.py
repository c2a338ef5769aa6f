"""Warnings of reading flags that were given, but that the input gives no use."""

from pathlib import Path
from typing import TYPE_CHECKING

from cvxrecover.errors import warn

if TYPE_CHECKING:
    from cvxrecover.geometry.layout import Layout


def warn_of_flags(circumstance: str, **flags: object) -> None:
    """Say that those `flags` which were given have no effect, such as "on a model"."""
    given = [f"--{name.replace('_', '-')}" for name, value in flags.items() if value]
    if len(given) == 1:
        warn(f"{given[0]} has no effect {circumstance}")
    elif given:
        warn(f"{', '.join(given[:-1])} and {given[-1]} have no effect {circumstance}")


def warn_of_snapshot_flags(
    path: str,
    layout: "Layout",
    *,
    snapshots_in: str | None,
    components: str | None,
    gaps: str | None,
) -> None:
    """Warn of flags that had no part in reading these snapshots, which have `layout`."""
    from cvxrecover.io.registry import files_of, find_format
    from cvxrecover.io.snapshots import is_snapshot_store

    if not (snapshots_in or components or gaps):
        return
    if is_snapshot_store(path):
        warn_of_flags("on a store", snapshots_in=snapshots_in, components=components, gaps=gaps)
        return
    file_format = find_format(files_of(path)[0])
    if file_format.read_snapshots is not None and not file_format.bare_arrays:
        circumstance = f"on {file_format.name} files, which say how their values are stored"
        warn_of_flags(circumstance, snapshots_in=snapshots_in, components=components)
    elif not _has_components(layout):
        circumstance = "here: each variable was read as one value for each site"
        if layout.geometry is None:
            circumstance = "without a mesh, which says how many sites there are; give --mesh"
        warn_of_flags(circumstance, components=components)


def warn_of_decimal_mark(readings: str | Path, decimal: str | None) -> None:
    """Warn if `--decimal` was given for readings that are an array."""
    from cvxrecover.io.files import split_member
    from cvxrecover.io.registry import find_format

    if decimal:
        file, _ = split_member(readings)
        if find_format(file).read_arrays is not None:
            warn_of_flags("on an array", decimal=decimal)


def _has_components(layout: "Layout") -> bool:
    """Whether some variable has become a vector field, or several fields, one for each block."""
    variables = layout.origin.get("field", ())
    is_split = len(layout.fields) > len(variables)
    return is_split or any(field.components > 1 for field in layout.fields)
