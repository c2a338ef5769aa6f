"""The options that say how to read snapshots, products and sensors, and what they do."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover.errors import InputError

if TYPE_CHECKING:
    from cvxrecover.geometry.layout import Layout
    from cvxrecover.io.snapshots import Snapshots
    from cvxrecover.sensors.functionals import Sensors


def _option(flag: str, metavar: str, help: str, panel: str = "Reading snapshots") -> Any:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False, rich_help_panel=panel)


SnapshotsArgument = Annotated[
    str,
    typer.Argument(
        metavar="SNAPSHOTS", help="A file, a folder, a quoted glob or a store.", show_default=False
    ),
]
FieldOption = Annotated[
    list[str] | None,
    _option("--field", "NAME", "The variable to read. Repeat it, or write u,p, for several."),
]
MeshOption = Annotated[
    Path | None, _option("--mesh", "FILE", "The mesh, where the snapshots come without one.")
]
SnapshotsInOption = Annotated[
    str | None,
    _option("--snapshots-in", "rows|columns", "Where a bare array has its snapshots."),
]
ComponentsOption = Annotated[
    str | None,
    _option("--components", "blocks|interleaved", "How a bare array stores a vector field."),
]
GapsOption = Annotated[
    str | None,
    _option("--gaps", "drop-sites|drop-steps", "What to leave out where some values are missing."),
]
ScaleOption = Annotated[
    list[str] | None,
    _option("--scale", "NAME=SIZE|auto", "A field's typical size, by which norms divide it."),
]
ProductOption = Annotated[
    str | None,
    typer.Option(
        "--product",
        metavar="euclidean|l2|h1|FILE",
        help="The norm of errors. By default a store's own, else euclidean.",
    ),
]
SensorsOption = Annotated[
    Path | None,
    typer.Option(
        "--sensors",
        metavar="FILE",
        help="A table of sensors, an array of indices or a matrix. By default a store's own.",
    ),
]
NoiseOption = Annotated[
    str | None,
    typer.Option(
        "--noise",
        metavar="LEVEL|SHARE%|FILE",
        help="The sensors' noise: 0.05 in their units, 1% of their typical reading, a level for "
        "each as 0.1,0.2, or a covariance file. By default the sensor table's noise column.",
    ),
]
MissingOption = Annotated[
    list[str] | None,
    _option("--missing", "CODE|none", "A number that stands for no reading.", "Reading tables"),
]
DecimalOption = Annotated[
    str | None,
    _option("--decimal", "point|comma", "The decimal mark, if it is unclear.", "Reading tables"),
]


def load_snapshots(
    path: str | Path,
    field: list[str] | None = None,
    mesh: Path | None = None,
    snapshots_in: str | None = None,
    components: str | None = None,
    gaps: str | None = None,
    scale: list[str] | None = None,
) -> "Snapshots":
    """The snapshots, with the scales in their layout."""
    from cvxrecover.io.snapshots import read_snapshots

    snapshots = read_snapshots(
        path,
        field,
        mesh=mesh,
        snapshots_in=snapshots_in,
        components=components,
        gaps=gaps or "keep",
    )
    scales: dict[str, float] = {}
    for entry in (part for option in scale or () for part in option.split(",")):
        name, _, size = entry.strip().rpartition("=")
        if (name, size) == ("", "auto"):
            scales = _spreads(snapshots) | scales
            continue
        try:
            scales[name] = float(size)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--scale {entry}: write NAME=SIZE, such as p=1000, or auto")
    return replace(snapshots, layout=snapshots.layout.scaled(scales))


def _spreads(snapshots: "Snapshots") -> dict[str, float]:
    """Each field's root mean square deviation from the mean snapshot."""
    import numpy as np

    from cvxrecover.io.contents import spans

    values, (count, size) = snapshots.values, snapshots.values.shape
    first, sums, squares = np.asarray(values[0:1], float), np.zeros(size), np.zeros(size)
    for start, stop in spans(count, size):
        change = values[start:stop] - first
        sums += change.sum(0)
        squares += (change**2).sum(0)
    variances = snapshots.layout.split(np.nan_to_num(squares / count - (sums / count) ** 2))
    return {name: float(np.sqrt(v.clip(0).mean())) or 1.0 for name, v in variances.items()}


def load_held_out(
    path: str | Path,
    layout: "Layout | None",
    size: int,
    field: list[str] | None = None,
    snapshots_in: str | None = None,
    gaps: str | None = None,
) -> "Snapshots":
    """Snapshots of the fields and sites that a model with this `layout` and `size` predicts."""
    from cvxrecover.geometry.layout import Layout
    from cvxrecover.io.snapshots import read_snapshots

    like = Layout.of(layout, size)
    return read_snapshots(path, field, snapshots_in=snapshots_in, gaps=gaps or "keep", like=like)


def load_units(options: list[str] | None) -> str | dict[str, str] | None:
    """What `fit` takes as `units`, from one UNITS or from NAME=UNITS for each field."""
    if not options:
        return None
    if len(options) == 1 and "=" not in options[0]:
        return options[0]
    entries = [entry.partition("=") for option in options for entry in option.split(",")]
    if not all(name.strip() and sign for name, sign, _ in entries):
        raise InputError("--units: for several fields write NAME=UNITS, such as T=K,p=Pa")
    return {name.strip(): units for name, _, units in entries}


def load_product(snapshots: "Snapshots", product: str | None) -> Any:
    """The name of a product that the layout has, or else one with the fields' scales in it."""
    from scipy import sparse

    from cvxrecover.geometry.layout import PRODUCTS
    from cvxrecover.io.formats.arrays import is_vector, whole
    from cvxrecover.io.matrices import read_matrix

    layout = snapshots.layout
    if product is None and snapshots.product is None:
        product = "euclidean"
    if product is not None and product.lower() in PRODUCTS:
        return product.lower()
    matrix = snapshots.product
    if product is not None:
        if not (Path(product).exists() or Path(product.rpartition(":")[0]).is_file()):
            raise InputError(f"--product {product}: is not {', '.join(PRODUCTS)} or a file")
        matrix = read_matrix(product)
        matrix = whole(matrix).ravel() if is_vector(matrix) else sparse.csr_array(matrix)
        present = layout.present
        if set(matrix.shape) == {len(present)} and not present.all():
            matrix = matrix[present] if matrix.ndim == 1 else matrix[present][:, present]
        if set(matrix.shape) != {layout.size}:
            raise InputError(
                f"{product}: has shape {matrix.shape}, but a snapshot has {layout.size} values; "
                "if the snapshots are columns, pass --snapshots-in columns"
            )
    weights = layout.product("euclidean")
    if weights is None:
        return matrix
    roots = sparse.diags_array(weights**0.5)
    return matrix * weights if matrix.ndim == 1 else roots @ matrix @ roots


def load_sensors(snapshots: "Snapshots", path: Path | None) -> "Sensors":
    from cvxrecover.io.sensor_table import read_sensors

    if path is not None:
        if re.fullmatch(r"[\d, ]+", str(path)) and not path.exists():
            raise InputError(
                f"--sensors {path}: give a file, such as one with an index on each line; "
                "`cvxrecover place` can choose sensors and write it"
            )
        return read_sensors(path, snapshots.layout)
    if snapshots.sensors is None:
        raise InputError(
            "say where the sensors are with --sensors FILE; `cvxrecover place` can choose them"
        )
    return snapshots.sensors


def load_noise(noise: str | None) -> Any:
    """What `fit` takes as `noise`."""
    from cvxrecover.io.formats.arrays import is_vector, whole
    from cvxrecover.io.matrices import read_matrix

    if noise is None or noise.endswith("%"):
        return noise
    if re.fullmatch(r"0,0\d+", noise):
        raise InputError(
            f"--noise {noise}: a comma separates levels; write {noise.replace(',', '.')}"
        )
    with suppress(ValueError):
        levels = [float(level) for level in noise.split(",")]
        return levels[0] if len(levels) == 1 else levels
    if not Path(noise).is_file():
        raise InputError(f"--noise {noise}: is not a number, a share such as 1%, or a file")
    matrix = read_matrix(noise)
    return whole(matrix).ravel() if is_vector(matrix) else matrix


def load_groups(path: Path, snapshots: "Snapshots") -> list[str]:
    """One label a line, for each snapshot."""
    raw = path.read_bytes()
    wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="backslashreplace")
    labels = [line.strip() for line in text.splitlines() if line.strip()]
    if len(labels) != (count := snapshots.values.shape[0]):
        raise InputError(
            f"{path}: has {len(labels)} lines; give one label for each of the {count} snapshots, "
            "and no header"
        )
    return labels


@contextmanager
def blaming(path: object) -> Iterator[None]:
    """Name the file in what the array functions say of its snapshots."""
    try:
        yield
    except InputError as error:
        if "snapshot" not in str(error) or str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {str(error).removeprefix('snapshots: ')}") from None


def missing_codes(options: list[str] | None) -> list[float] | None:
    if not options:
        return None
    try:
        return [float(code) for option in options for code in option.split(",") if code != "none"]
    except ValueError:
        raise InputError("--missing takes numbers, or none; words are always gaps") from None
