"""The steps and fields of a series of VTK files."""

import json
import re
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from cvxrecover.errors import InputError
from cvxrecover.io.contents import Contents, Hints, Variable
from cvxrecover.io.files import import_extra, reading
from cvxrecover.io.formats.series import (
    FieldKey,
    Piece,
    field_names,
    keys_of,
    merge,
    series_variable,
)
from cvxrecover.io.formats.vtk.datasets import listed_file, read_pieces

# Arrays that solvers and VTK add for their own use. They are read only if they are asked for.
_BOOKKEEPING = re.compile(r"vtk[A-Z]|(Material|bulk_\w+_)I[Dd]s$|bulk_\w+_ids$|(cell|patch)ID$")


@dataclass
class _Step:
    """The files of one step, and which `parts` of a PVD collection they are."""

    time: float | None
    files: list[Path] = field(default_factory=list)
    parts: set[tuple[str | None, ...]] = field(default_factory=set)


def vtk_contents(files: list[Path]) -> Contents:
    import_extra("pyvista", "vtk")
    steps = [step for file in files for step in _steps_of(file)]
    if not steps:
        raise InputError("lists no files")

    @lru_cache(maxsize=1)
    def load(number: int) -> list[Piece]:
        return _pieces_of(steps[number].files)

    # The first step is often the bare mesh, or an initial state with fewer fields.
    samples = load(len(steps) - 1) + load(0)
    if not samples:
        raise InputError("holds no points")
    keys = field_names(keys_of(samples))
    loaders = [partial(load, number) for number in range(len(steps))]
    times = np.array([step.time for step in steps]) if _all_have_times(steps) else None
    labels = [step.files[0].name for step in steps]

    def open_variable(name: str, hints: Hints) -> Variable:
        return series_variable(name, keys[name], loaders, times, labels)

    shapes = {name: _describe(key, samples, len(steps)) for name, key in keys.items()}
    likely = [name for name, key in keys.items() if name == key.name and not _is_bookkeeping(name)]
    mesh, _ = merge(load(0) or samples)
    return Contents("VTK", shapes, open_variable, tuple(likely), mesh)


def _pieces_of(files: list[Path]) -> list[Piece]:
    return [piece for file in files for piece in read_pieces(file)]


def _all_have_times(steps: list[_Step]) -> bool:
    return all(step.time is not None for step in steps)


def _is_bookkeeping(name: str) -> bool:
    return _BOOKKEEPING.match(name) is not None


def _describe(key: FieldKey, pieces: list[Piece], steps: int) -> str:
    piece = next(piece for piece in pieces if key in piece.data)
    values = piece.data[key]()
    text = f"{steps} steps, {key.location} data"
    if values.ndim > 1:
        text += f", {values.shape[1]} components"
    return text


def _steps_of(file: Path) -> list[_Step]:
    """The steps that a file lists, in the order of time; or the file itself as one step."""
    suffix = file.suffix.lower()
    if suffix == ".series":
        steps = _steps_of_file_series(file)
    elif suffix == ".pvd":
        steps = _steps_of_collection(file)
    else:
        return [_Step(None, [file])]
    if _all_have_times(steps):
        steps.sort(key=lambda step: step.time or 0)
    return steps


def _steps_of_file_series(file: Path) -> list[_Step]:
    with reading(file, "a file series"):
        entries = json.loads(file.read_text("utf-8-sig"))["files"]
        return [_Step(entry.get("time"), [listed_file(file, entry["name"])]) for entry in entries]


def _steps_of_collection(file: Path) -> list[_Step]:
    """Entries of one time are one step if they are different parts, or hold different fields."""
    with reading(file, "a PVD collection"):
        entries = [element.attrib for element in ElementTree.parse(file).iter("DataSet")]
        times = [float(entry["timestep"]) if entry.get("timestep") else None for entry in entries]
        members = [listed_file(file, entry["file"]) for entry in entries]

    steps = []
    latest_at_time: dict[float | None, _Step] = {}
    for entry, time, member in zip(entries, times, members, strict=True):
        part = (entry.get("part"), entry.get("group"), entry.get("name"))
        step = latest_at_time.get(time)
        if step is None or (part in step.parts and _share_a_field(step.files, member)):
            step = _Step(time)
            steps.append(step)
            latest_at_time[time] = step
        step.files.append(member)
        step.parts.add(part)
    return steps


def _share_a_field(files: list[Path], other: Path) -> bool:
    names = {key.name for key in keys_of(_pieces_of(files))}
    other_names = {key.name for key in keys_of(read_pieces(other))}
    return any(not _is_bookkeeping(name) for name in names & other_names)
