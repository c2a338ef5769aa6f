"""The arguments and flags that several commands have. `inputs` does what they say."""

from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

_SNAPSHOTS = "Reading snapshots"
_TABLES = "Reading tables"


def panel_option(panel: str, help: str, metavar: str | None = None) -> OptionInfo:
    """A flag that `--help` lists under the heading `panel`. It is named after its parameter."""
    return typer.Option(help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help="A model that `fit` wrote.")]
SnapshotsArgument = Annotated[
    str,
    typer.Argument(
        metavar="SNAPSHOTS", help="A file, a folder, a quoted glob or a store.", show_default=False
    ),
]

FieldOption = Annotated[
    list[str] | None,
    panel_option(_SNAPSHOTS, "The variable to read. Repeat it, or write u,p, for several.", "NAME"),
]
MeshOption = Annotated[
    Path | None,
    panel_option(_SNAPSHOTS, "The mesh, where the snapshots come without one.", "FILE"),
]
SnapshotsInOption = Annotated[
    str | None,
    panel_option(_SNAPSHOTS, "Where a bare array has its snapshots.", "rows|columns"),
]
ComponentsOption = Annotated[
    str | None,
    panel_option(_SNAPSHOTS, "How a bare array stores a vector field.", "blocks|interleaved"),
]
GapsOption = Annotated[
    str | None,
    panel_option(
        _SNAPSHOTS, "What to leave out where some values are missing.", "drop-sites|drop-steps"
    ),
]
ScaleOption = Annotated[
    list[str] | None,
    panel_option(_SNAPSHOTS, "A field's typical size, by which norms divide it.", "NAME=SIZE|auto"),
]

MissingOption = Annotated[
    list[str] | None,
    panel_option(_TABLES, "A number that stands for no reading.", "CODE|none"),
]
DecimalOption = Annotated[
    str | None,
    panel_option(_TABLES, "The decimal mark, if it is unclear.", "point|comma"),
]

ProductOption = Annotated[
    str | None,
    typer.Option(
        metavar="euclidean|l2|h1|FILE",
        help="The norm of errors. By default a store's own, else euclidean.",
    ),
]
NoiseOption = Annotated[
    str | None,
    typer.Option(
        metavar="LEVEL|PERCENT%|FILE",
        help="The sensors' noise: 0.05 in their units, 1% of their typical reading, a level for "
        "each as 0.1,0.2, or a covariance file. By default the sensor table's noise column.",
    ),
]
