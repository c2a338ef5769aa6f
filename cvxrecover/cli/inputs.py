"""From the text of the flags that several commands have, to the arguments of the library."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxrecover.cli.unused import warn_of_snapshot_flags
from cvxrecover.errors import InputError

if TYPE_CHECKING:
    from cvxrecover.geometry.layout import Layout
    from cvxrecover.io.snapshots import Snapshots
    from cvxrecover.sensors.noise import NoiseLike


def load_snapshots(
    path: str,
    *,
    field: list[str] | None = None,
    mesh: Path | None = None,
    snapshots_in: str | None = None,
    components: str | None = None,
    gaps: str | None = None,
    scale: list[str] | None = None,
    like: "Layout | None" = None,
) -> "Snapshots":
    """`read_snapshots` with these flags, and a warning of those that have no effect."""
    from cvxrecover.io.snapshots import read_snapshots, with_scales

    scale_entries = entries(scale)
    sizes = dict(_named_size(entry) for entry in scale_entries if entry != "auto")
    snapshots = read_snapshots(
        path,
        field,
        mesh=mesh,
        snapshots_in=snapshots_in,
        components=components,
        gaps=gaps or "keep",
        scale="auto" if "auto" in scale_entries else None,
        like=like,
    )
    warn_of_snapshot_flags(
        path, snapshots.layout, snapshots_in=snapshots_in, components=components, gaps=gaps
    )
    # A size that is given overrules "auto", in whichever order they come.
    return with_scales(snapshots, sizes) if sizes else snapshots


def parse_noise(noise: str | None) -> "NoiseLike":
    """What `fit` takes as `noise`: a percentage, one level, several, or those of a file."""
    from cvxrecover.io.fit_inputs import load_noise

    if noise is None or noise.endswith("%"):
        return noise
    flag = f"--noise {noise}"
    has_decimal_comma = re.fullmatch(r"0,0\d+", noise)
    if has_decimal_comma:
        raise InputError(f"a comma separates levels; write {noise.replace(',', '.')}", subject=flag)
    with suppress(ValueError):
        levels = [float(level) for level in noise.split(",")]
        return levels[0] if len(levels) == 1 else levels
    if not Path(noise).is_file():
        raise InputError("is not a number, a percentage such as 1%, or a file", subject=flag)
    return load_noise(noise)


def parse_missing(missing: list[str] | None) -> list[float] | None:
    """What `read_readings` takes as `missing`. "none" gives an empty list: no number is a gap."""
    if not missing:
        return None
    try:
        return [float(code) for code in entries(missing) if code != "none"]
    except ValueError:
        raise InputError("--missing takes numbers, or none; words are always gaps") from None


def entries(values: list[str] | None) -> list[str]:
    """The entries of a flag that may be repeated, and may list several with commas."""
    return [entry.strip() for value in values or () for entry in value.split(",")]


def only_given(**flags: object) -> dict[str, Any]:
    """The flags that are not None, so that the library's own defaults hold for the others."""
    return {name: value for name, value in flags.items() if value is not None}


@contextmanager
def blaming(path: str) -> Iterator[None]:
    """Name the snapshots' file in errors about them, from functions that saw only an array."""
    try:
        yield
    except InputError as error:
        if error.code != "snapshots":
            raise
        raise error.in_file(path) from None


def _named_size(entry: str) -> tuple[str, float]:
    name, _, size = entry.rpartition("=")
    if name:
        with suppress(ValueError):
            return name, float(size)
    raise InputError("write NAME=SIZE, such as p=1000, or auto", subject=f"--scale {entry}")
