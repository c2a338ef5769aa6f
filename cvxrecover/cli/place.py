"""`cvxrecover place`: snapshots in, a sensor file and a picture out."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cvxrecover.cli import inputs
from cvxrecover.cli.console import (
    ForceFlag,
    JsonFlag,
    check_output,
    panel_option,
    progress,
    say,
    say_json,
    say_table,
)
from cvxrecover.errors import InputError, warn

if TYPE_CHECKING:
    from cvxrecover.geometry.layout import Layout
    from cvxrecover.sensors.functionals import Sensors

_TABLES, _PICTURES = (".csv", ".tsv", ".txt"), (".png", ".svg", ".pdf")
_WHERE, _STUDY = "Constraints", "Held-out study"


def place(
    snapshots: inputs.SnapshotsArgument,
    count: Annotated[
        int, typer.Option("--count", "-n", help="How many sensors, installed ones included.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The sensors to write: .csv, or a .npz matrix.")
    ],
    picture: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, .svg or .pdf. By default the output's, .png."),
    ] = None,
    product: inputs.ProductOption = None,
    noise: inputs.NoiseOption = None,
    method: Annotated[
        str, typer.Option(help="mean-square or worst-case; for one-space, qr or inf-sup.")
    ] = "mean-square",
    modes: Annotated[int | None, typer.Option(help="The POD modes of qr and inf-sup.")] = None,
    candidates: Annotated[
        Path | None, panel_option("A sensor file to choose from; else every value.", _WHERE, "FILE")
    ] = None,
    installed: Annotated[
        Path | None, panel_option("A sensor file of those that stay.", _WHERE, "FILE")
    ] = None,
    allow: Annotated[
        list[str] | None,
        panel_option(
            "Place only here: a box x=0:0.5,y=0.2: or a ball x=0.5,y=0.5,r=0.1, or field=p, "
            "component=0 or index=0:99. Options with a region may be repeated.",
            _WHERE,
            "REGION",
        ),
    ] = None,
    forbid: Annotated[list[str] | None, panel_option("Never place here.", _WHERE, "REGION")] = None,
    min_distance: Annotated[float | None, panel_option("Between two sensors.", _WHERE)] = None,
    at_least: Annotated[
        list[str] | None, panel_option("A quota, such as 2@x=0:0.5.", _WHERE, "N@REGION")
    ] = None,
    at_most: Annotated[list[str] | None, panel_option("A quota.", _WHERE, "N@REGION")] = None,
    cost: Annotated[
        list[str] | None,
        panel_option(
            "A price in a region, 1 elsewhere; or each candidate's.", _WHERE, "N@REGION|FILE"
        ),
    ] = None,
    budget: Annotated[float | None, panel_option("The most that new sensors cost.", _WHERE)] = None,
    target: Annotated[
        float | None, panel_option("Place only as many as this largest error needs.", _STUDY)
    ] = None,
    holdout: Annotated[
        float | None, panel_option("The share held out, 0.25 by default; 0 for no study.", _STUDY)
    ] = None,
    split: Annotated[
        str | None, panel_option("Use block for a time series.", _STUDY, "random|block")
    ] = None,
    groups: Annotated[
        Path | None, panel_option("One label a line, for each snapshot's run.", _STUDY, "FILE")
    ] = None,
    seed: Annotated[int | None, panel_option("For the split and simulated noise.", _STUDY)] = None,
    field: inputs.FieldOption = None,
    mesh: inputs.MeshOption = None,
    snapshots_in: inputs.SnapshotsInOption = None,
    components: inputs.ComponentsOption = None,
    gaps: inputs.GapsOption = None,
    scale: inputs.ScaleOption = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Choose where sensors go, and say how many are needed."""
    from cvxrecover._output import atomic_path
    from cvxrecover.io.sensor_table import read_sensors
    from cvxrecover.placement.placing import place_sensors
    from cvxrecover.placement.study import LEAST_SNAPSHOTS, study_sensors
    from cvxrecover.report.placement import placement_figure

    if output.suffix.lower() not in (*_TABLES, ".npz"):
        raise InputError(f"{output}: end the name in .csv, or in .npz for a matrix")
    picture = picture or output.with_suffix(".png")
    if picture.suffix.lower() not in _PICTURES:
        raise InputError(f"{picture}: end the picture's name in one of {', '.join(_PICTURES)}")
    sources = [snapshots, mesh, product, noise, candidates, installed, groups, *(cost or ())]
    for path in (output, picture):
        check_output(path, force, sources)
    given = {"target": target, "holdout": holdout, "split": split, "groups": groups, "seed": seed}
    asked: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if holdout == 0 and len(asked) > 1:
        raise InputError(f"--{min(asked.keys() - {'holdout'})} needs a --holdout above 0")
    quotas = {"at_least": _quotas(at_least, "--at-least"), "at_most": _quotas(at_most, "--at-most")}

    data = inputs.load_snapshots(snapshots, field, mesh, snapshots_in, components, gaps, scale)
    if groups is not None:
        asked["groups"] = inputs.load_groups(groups, data)
    layout, files = data.layout, {"candidates": candidates, "installed": installed}
    offered = {key: read_sensors(path, layout) for key, path in files.items() if path is not None}
    for key, sensors in offered.items():
        if output.suffix.lower() in _TABLES and sensors.indices is sensors.positions is None:
            raise InputError(f"{files[key]}: a table cannot describe these; end the output in .npz")
    options: dict[str, Any] = {
        "product": inputs.load_product(data, product), "noise": inputs.load_noise(noise),
        "method": method, "modes": modes, "layout": layout, "allowed": allow or None,
        "forbidden": forbid or None, "min_distance": min_distance, "budget": budget,
        "costs": _costs(cost, offered.get("candidates"), layout), **offered, **quotas,
    }  # fmt: skip
    study = None
    with progress("Placing") as update, inputs.blaming(snapshots):
        if holdout == 0 or (not asked and data.values.shape[0] < LEAST_SNAPSHOTS):
            sensors = place_sensors(data.values, count, progress=update, **options)
        else:
            study = study_sensors(data.values, count, progress=update, **asked, **options)
            sensors = study.sensors
        update("drawing")
        with atomic_path(picture) as scratch:  # it appears only if the sensors are written too
            placement_figure(sensors, data.values, layout, study).savefig(scratch, dpi=130)
            _write(output, sensors, layout, [(files[key], offered[key]) for key in offered])

    listed = _listed(sensors, layout)
    if as_json:
        paths = {"output": str(output), "picture": str(picture)}
        say_json({**paths, "sensors": listed, "study": study and study.summary()})
        return
    say_table(list(listed[0]), [list(row.values()) for row in listed])
    if study is not None:
        say(f"\n{study}")
    say(f"\nWrote {output} and {picture}.")


def _at(option: str, flag: str) -> tuple[float, str]:
    number, _, region = option.partition("@")
    try:
        if region:
            return float(number), region
    except ValueError:
        pass
    raise InputError(f"{flag} {option}: write a number, @ and a region, such as 2@x=0:0.5")


def _quotas(options: list[str] | None, flag: str) -> list[tuple[float, str]]:
    pairs = [_at(option, flag) for option in options or ()]
    return [(int(number) if number.is_integer() else number, region) for number, region in pairs]


def _costs(options: list[str] | None, offered: "Sensors | None", layout: "Layout") -> Any:
    """Each candidate's price. Later options overrule earlier ones."""
    import numpy as np

    from cvxrecover.io.formats.arrays import is_vector, whole
    from cvxrecover.io.matrices import read_matrix
    from cvxrecover.placement.candidates import Candidates
    from cvxrecover.placement.regions import members

    if not options:
        return None
    candidates = Candidates.of(offered, None, layout)
    costs = np.ones(len(candidates))
    for number, option in enumerate(options):
        if "@" in option and not Path(option).exists():
            price, region = _at(option, "--cost")
            inside = members(region, candidates, "--cost")
            if not inside.any():
                warn(f"--cost {option} has no effect: its region holds no candidate")
            costs[inside] = price
            continue
        if number:
            warn(f"--cost {option} prices every candidate, so a --cost before it has no effect")
        prices = read_matrix(option)
        if not is_vector(prices) or np.prod(prices.shape) != len(costs):
            raise InputError(
                f"{option}: has shape {prices.shape}; give one column, with a cost for each of "
                f"the {len(costs)} candidates"
            )
        costs = candidates.each(whole(prices).ravel(), option)
    return costs


def _write(path: Path, sensors: "Sensors", layout: "Layout", sources: list[Any]) -> None:
    """`sources` are the files that candidates and installed sensors came from, with those."""
    from scipy import sparse

    from cvxrecover._output import atomic_path
    from cvxrecover.io.sensor_table import read_kinds, write_sensors

    if path.suffix.lower() == ".npz":
        with atomic_path(path) as scratch, open(scratch, "wb") as file:
            sparse.save_npz(file, sensors.matrix)
        if sensors.noise is not None:
            warn(f"{path}: a matrix holds no noise, so give fit --noise too")
        return

    def key(matrix: Any, row: int) -> tuple[bytes, bytes]:
        part = slice(*matrix.indptr[row : row + 2])
        return matrix.indices[part].astype(int).tobytes(), matrix.data[part].tobytes()

    rows = [key(sensors.matrix, row) for row in range(len(sensors))]
    kinds: dict[Any, Any] = {row: {} for row in rows}
    for file_name, offered in sources:
        for row, kind in enumerate(read_kinds(file_name, layout)):
            if (same := key(offered.matrix, row)) in kinds:
                kinds[same] = kind
    columns = {c: [kinds[row].get(c) for row in rows] for c in ("width", "field", "component")}
    write_sensors(path, sensors, layout, **columns)


def _listed(sensors: "Sensors", layout: "Layout") -> list[dict[str, Any]]:
    """The sensors as their table has them."""
    from cvxrecover.io.sensor_table import site_entry

    columns: dict[str, Any] = {"name": sensors.names}
    if sensors.indices is not None:
        sites = [site_entry(layout, int(index)) for index in sensors.indices]
        every = {key: [site[key] for site in sites] for key in sites[0]}
        columns |= {key: values for key, values in every.items() if set(values) != {None}}
    if sensors.positions is not None:
        columns |= zip("xyz", sensors.positions.T.tolist(), strict=False)
    if sensors.noise is not None:
        columns["noise"] = sensors.noise.tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
