"""`cvxrecover info`: what a file holds, and how it would be read."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover._text import cell
from cvxrecover.cli import inputs, options, unused
from cvxrecover.cli.console import JsonFlag, say, say_json, say_table
from cvxrecover.errors import InputError

if TYPE_CHECKING:
    from cvxrecover.io.describe import Description

_MOST_SHOWN = 60  # entries of a list, or rows of a table
_NAME_WIDTH = 15


def info(
    path: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="Snapshots, readings, sensors, a mesh, a matrix, a store or a model.",
        ),
    ],
    field: options.FieldOption = None,
    mesh: options.MeshOption = None,
    snapshots_in: options.SnapshotsInOption = None,
    components: options.ComponentsOption = None,
    gaps: options.GapsOption = None,
    missing: options.MissingOption = None,
    decimal: options.DecimalOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what a file holds and how it would be read."""
    from cvxrecover.io import describe

    snapshot_flags = inputs.only_given(
        field=field, mesh=mesh, snapshots_in=snapshots_in, components=components, gaps=gaps
    )
    # A table is taken for readings, unless a flag shows that it is meant as snapshots.
    kind = describe.kind_of_file(path, tables_are_snapshots=any(snapshot_flags.values()))
    if kind == "snapshots":
        unused.warn_of_flags("on snapshots", missing=missing, decimal=decimal)
    elif kind != "table":
        unused.warn_of_flags(f"on a {kind}", **snapshot_flags, missing=missing, decimal=decimal)

    if kind == "model":
        _show_model(path, as_json)
        return
    if kind == "store":
        description = describe.describe_store(path)
    elif kind == "mesh":
        description = describe.describe_mesh(path)
    elif kind == "table":
        description = describe.describe_table(path, inputs.parse_missing(missing), decimal)
    elif kind == "matrix":
        description = describe.describe_matrix(path)
    else:
        description = _describe_snapshots(path, snapshot_flags)
    if as_json:
        say_json({"path": path, **description})
    else:
        _show(description)


def _describe_snapshots(path: str, flags: Mapping[str, Any]) -> "Description":
    """The file's variables; and the snapshots as read, or else what is needed to read them."""
    from cvxrecover.io import describe

    variables = describe.describe_variables(path)
    try:
        return variables | describe.describe_snapshots(inputs.load_snapshots(path, **flags))
    except InputError as error:
        # A choice still to be made is an answer; a file that cannot be read is not.
        if flags.get("field") or error.code not in ("choice-needed", "no-field"):
            raise
        return variables | {"to_read_it": error.reason}


def _show_model(path: str, as_json: bool) -> None:
    from cvxrecover.estimators.recovery import load
    from cvxrecover.io.describe import describe_layout
    from cvxrecover.io.files import split_member

    file, _ = split_member(path)
    recovery = load(file)
    layout = None if recovery.layout is None else describe_layout(recovery.layout)
    if as_json:
        description = {"kind": "model", "sensor_names": recovery.sensor_names, "layout": layout}
        say_json({"path": str(file), **description, **recovery.summary()})
    else:
        say(f"{recovery}\n")
        _show({"sensors": recovery.sensor_names, **(layout or {})})


def _show(description: "Description") -> None:
    """Single facts first, then a table for each group of like things."""
    # The line on the geometry has the numbers of points and cells already.
    repeated = ("points", "cells") if "geometry" in description else ("cells",)
    shown = {name: value for name, value in description.items() if name not in repeated}
    for name, value in shown.items():
        if value is not None and not isinstance(value, dict):
            _show_fact(name, value)
    for name, value in shown.items():
        if isinstance(value, dict) and value:
            _show_group(name, value)


def _show_fact(name: str, value: object) -> None:
    """One line, with a value or a list of them. An empty list is left out."""
    values = value if isinstance(value, list | tuple) else [value]
    if not values:
        return
    text = ", ".join(_formatted(entry, digits=10) for entry in values[:_MOST_SHOWN])
    if len(values) > _MOST_SHOWN:
        text += ", …"
    label = name.replace("_", " ") + ":"
    say(f"{label:<{_NAME_WIDTH}} {text}")


def _show_group(title: str, group: Mapping[str, object]) -> None:
    """A table with a row for each member, which is one value or a dictionary of them."""
    first = next(iter(group.values()))
    columns = list(first) if isinstance(first, dict) else [""]
    rows = []
    for name in list(group)[:_MOST_SHOWN]:
        member = group[name]
        values = member.values() if isinstance(member, dict) else [member]
        rows.append([name, *(_formatted(value, digits=7) for value in values)])
    say()
    say_table([title, *columns], rows)
    if len(group) > _MOST_SHOWN:
        say(f"and {len(group) - _MOST_SHOWN:,} more; --json lists them all")


def _formatted(value: object, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else cell(value)
