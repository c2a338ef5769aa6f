"""Results to a file, in the format of its suffix, a block of rows at a time."""

import csv
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from cvxrecover._checks import Array
from cvxrecover._output import atomic_path
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout
from cvxrecover.io.contents import Block
from cvxrecover.io.formats.netcdf_writer import write_netcdf
from cvxrecover.io.formats.vtk import step_files, write_vtu
from cvxrecover.io.formats.xdmf_writer import write_xdmf
from cvxrecover.io.tables.cells import as_text
from cvxrecover.io.times import typed_times


class _Growing:
    """An .npy file that gains rows. NumPy pads its header so that the first length can grow."""

    def __init__(self, file: IO[bytes], tail: tuple[int, ...]) -> None:
        self.file, self.tail, self.rows = file, tail, 0
        self.finish()

    def add(self, values: Array) -> None:
        self.file.write(np.ascontiguousarray(values, "<f8").data)
        self.rows += len(values)

    def finish(self) -> None:
        self.file.seek(0)
        header = {"descr": "<f8", "fortran_order": False, "shape": (self.rows, *self.tail)}
        npy.write_array_header_1_0(self.file, header)
        self.file.flush()


def _write_npy(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    with atomic_path(path) as scratch, open(scratch, "wb") as file:
        array = _Growing(file, (layout.size,))
        for block in blocks:
            array.add(block.fields)
        array.finish()
    return path


def _write_npz(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    with ExitStack() as stack:
        scratch = stack.enter_context(atomic_path(path))
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent)
        )
        arrays: dict[str, _Growing] = {}
        stamps = []
        for block in blocks:
            for name in ("fields", "pointwise_bound", "norm_bound"):
                if (values := getattr(block, name)) is not None:
                    if name not in arrays:
                        file = stack.enter_context(open(Path(folder, name), "wb"))
                        arrays[name] = _Growing(file, values.shape[1:])
                    arrays[name].add(values)
            stamps += [] if block.times is None else [block.times]
        small = {"time": typed_times(np.concatenate(stamps))} if stamps else {}
        small |= {} if layout.geometry is None else {"positions": layout.coordinates()}
        with zipfile.ZipFile(scratch, "w") as archive:
            for name, array in arrays.items():
                array.finish()
                archive.write(Path(folder, name), f"{name}.npy")
            for name, values in small.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, values, allow_pickle=False)
    return path


def column_names(layout: Layout) -> list[str]:
    """The training table's names, else FIELD_SITE or FIELD_SITE_COMPONENT."""
    return list(layout.labels) or [
        f"{field.name}_{site}" + (f"_{part}" if field.components > 1 else "")
        for field in layout.fields
        for site in field.kept.tolist()
        for part in range(field.components)
    ]


def write_rows(file: IO[str], block: Block, delimiter: str = ",") -> None:
    """A line for each row: its time if it has one, its values, and its bounds if it has them."""
    parts = [block.fields, block.pointwise_bound, block.norm_bound]
    rows: list[list[Any]] = np.column_stack([p for p in parts if p is not None]).tolist()
    if block.times is not None:
        stamps = block.times.astype(str).tolist()
        rows = [[as_text(stamp), *row] for stamp, row in zip(stamps, rows, strict=True)]
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)


def _write_table(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    with atomic_path(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        for number, block in enumerate(blocks):
            if not number:
                names = column_names(layout)
                if block.norm_bound is not None:
                    names += [*(f"{name}_bound" for name in names), "norm_bound"]
                header = ["time"] * (block.times is not None) + list(map(as_text, names))
                csv.writer(file, delimiter=delimiter, lineterminator="\n").writerow(header)
            write_rows(file, block, delimiter)
    return path


_WRITERS: dict[str, Callable[[Path, Layout, Iterable[Block]], Path]] = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".csv": _write_table,
    ".tsv": _write_table,
    ".xdmf": write_xdmf,
    ".xmf": write_xdmf,
    ".pvd": write_vtu,
    ".vtu": write_vtu,
    ".nc": write_netcdf,
}


def files_written(path: Path) -> list[Path]:
    """Every file that writing to `path` would create or replace, but for a series' new steps."""
    writer = _WRITERS.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"{path}: the name must end in one of {', '.join(_WRITERS)}")
    if writer is write_vtu and path.parent.is_dir():
        return [path, path.with_suffix(".pvd"), *step_files(path)]
    return [path, path.with_suffix(".h5")] if writer is write_xdmf else [path]


def write_fields(path: Path, layout: Layout, blocks: Iterable[Block]) -> Path:
    """Write all blocks, or nothing if one fails. Returns the file to open."""
    files_written(path)
    return _WRITERS[path.suffix.lower()](path, layout, blocks)
