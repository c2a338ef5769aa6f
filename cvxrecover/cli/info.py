"""`cvxrecover info`: what a file holds, and how it would be read."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cvxrecover.cli.console import JsonFlag, say, say_json, say_table
from cvxrecover.cli.inputs import (
    ComponentsOption,
    DecimalOption,
    FieldOption,
    GapsOption,
    MeshOption,
    MissingOption,
    SnapshotsInOption,
    load_snapshots,
    missing_codes,
)
from cvxrecover.errors import InputError

_ROWS_SHOWN = 60


def info(
    path: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="Snapshots, readings, sensors, a mesh, a matrix, a store or a model.",
        ),
    ],
    field: FieldOption = None,
    mesh: MeshOption = None,
    snapshots_in: SnapshotsInOption = None,
    components: ComponentsOption = None,
    gaps: GapsOption = None,
    missing: MissingOption = None,
    decimal: DecimalOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what a file holds and how it would be read."""
    from cvxrecover.estimators.archive import is_model
    from cvxrecover.io import describe
    from cvxrecover.io.files import split_member
    from cvxrecover.io.meshes import is_mesh_file
    from cvxrecover.io.registry import format_of
    from cvxrecover.io.snapshots import is_snapshot_store

    single = Path(path).is_file() or Path(path.rpartition(":")[0]).is_file()
    file, member = split_member(path) if single else (None, None)
    options = (field, mesh, snapshots_in, components, gaps)
    if file and is_model(file):
        _show_model(file, as_json)
        return
    if is_snapshot_store(path):
        from cvxrecover.io.store.reader import open_store

        found = {"kind": "store", **open_store(path).describe()}
    elif file and is_mesh_file(file):
        found = describe.describe_mesh(file)
    elif file and format_of(file) == "table" and not any(options):
        found = describe.describe_table(path, missing_codes(missing), decimal)
    elif file and (member or describe.is_matrix_file(file)):
        found = describe.describe_matrix(path)
    else:
        found = describe.describe_variables(path)
        try:
            found |= describe.describe_snapshots(load_snapshots(path, *options))
        except InputError as error:
            # A choice still to be made is an answer; a file that cannot be read is not.
            if field or not any(sign in str(error) for sign in (" --", "holds no field")):
                raise
            found["to_read_it"] = str(error).removeprefix(f"{path}: ").partition(" from ")[0]
    say_json({"path": path, **found}) if as_json else _show(found)


def _show_model(file: Path, as_json: bool) -> None:
    from cvxrecover.estimators.recovery import load
    from cvxrecover.io.describe import describe_layout

    recovery = load(file)
    layout = {} if recovery.layout is None else describe_layout(recovery.layout)
    if as_json:
        names = {"sensor_names": recovery.sensor_names, "layout": layout or None}
        say_json({"path": str(file), "kind": "model", **names, **recovery.summary()})
    else:
        say(f"{recovery}\n")
        _show({"sensors": recovery.sensor_names, **layout})


def _show(found: dict[str, Any]) -> None:
    """Single facts first, then a table for each group of like things."""
    from cvxrecover._text import cell

    groups = {key: value for key, value in found.items() if isinstance(value, dict)}
    for key, value in found.items():
        listed = value if isinstance(value, list | tuple) else [] if value is None else [value]
        if key not in groups and listed and (key != "points" or "geometry" not in found):
            more = ", …" if len(listed) > _ROWS_SHOWN else ""
            text = ", ".join(
                f"{v:.10g}" if isinstance(v, float) else cell(v) for v in listed[:_ROWS_SHOWN]
            )
            say(f"{key.replace('_', ' ') + ':':<15} {text}{more}")
    for key, group in groups.items():
        if not group or key == "cells":
            continue
        rows = {n: row if isinstance(row, dict) else {"": row} for n, row in group.items()}
        say()
        say_table(
            [key, *next(iter(rows.values()))],
            [
                [name, *(f"{v:.7g}" if isinstance(v, float) else v for v in row.values())]
                for name, row in list(rows.items())[:_ROWS_SHOWN]
            ],
        )
        if len(rows) > _ROWS_SHOWN:
            say(f"and {len(rows) - _ROWS_SHOWN:,} more; --json lists them all")
