"""`cvxrecover place`: snapshots in, a sensor file and a picture out."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cvxrecover._output import atomic_path
from cvxrecover.cli import inputs, options
from cvxrecover.cli.console import ForceFlag, JsonFlag, progress, say, say_json, say_table
from cvxrecover.cli.options import panel_option
from cvxrecover.cli.outputs import check_outputs
from cvxrecover.errors import InputError

if TYPE_CHECKING:
    from cvxrecover._checks import Array
    from cvxrecover.io.sensor_table import Entry
    from cvxrecover.placement.study import SensorStudy

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_DOTS_PER_INCH = 130
_CONSTRAINTS = "Constraints"
_STUDY = "Held-out study"


def place(
    snapshots: options.SnapshotsArgument,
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
    product: options.ProductOption = None,
    noise: options.NoiseOption = None,
    method: Annotated[
        str, typer.Option(help="mean-square or worst-case; for one-space, qr or inf-sup.")
    ] = "mean-square",
    modes: Annotated[int | None, typer.Option(help="The POD modes of qr and inf-sup.")] = None,
    candidates: Annotated[
        Path | None,
        panel_option(_CONSTRAINTS, "A sensor file to choose from; else every value.", "FILE"),
    ] = None,
    installed: Annotated[
        Path | None, panel_option(_CONSTRAINTS, "A sensor file of those that stay.", "FILE")
    ] = None,
    allow: Annotated[
        list[str] | None,
        panel_option(
            _CONSTRAINTS,
            "Place only here: a box x=0:0.5,y=0.2: or a ball x=0.5,y=0.5,r=0.1, or field=p, "
            "component=0 or index=0:99. Options with a region may be repeated.",
            "REGION",
        ),
    ] = None,
    forbid: Annotated[
        list[str] | None, panel_option(_CONSTRAINTS, "Never place here.", "REGION")
    ] = None,
    min_distance: Annotated[
        float | None, panel_option(_CONSTRAINTS, "Between two sensors.")
    ] = None,
    at_least: Annotated[
        list[str] | None, panel_option(_CONSTRAINTS, "A quota, such as 2@x=0:0.5.", "N@REGION")
    ] = None,
    at_most: Annotated[list[str] | None, panel_option(_CONSTRAINTS, "A quota.", "N@REGION")] = None,
    cost: Annotated[
        list[str] | None,
        panel_option(
            _CONSTRAINTS, "A price in a region, 1 elsewhere; or each candidate's.", "N@REGION|FILE"
        ),
    ] = None,
    budget: Annotated[
        float | None, panel_option(_CONSTRAINTS, "The most that new sensors cost.")
    ] = None,
    target: Annotated[
        float | None, panel_option(_STUDY, "Place only as many as this largest error needs.")
    ] = None,
    holdout: Annotated[
        float | None,
        panel_option(_STUDY, "The fraction held out, 0.25 by default; 0 for no study."),
    ] = None,
    split: Annotated[
        str | None, panel_option(_STUDY, "Use block for a time series.", "random|block")
    ] = None,
    groups: Annotated[
        Path | None, panel_option(_STUDY, "One label a line, for each snapshot's run.", "FILE")
    ] = None,
    seed: Annotated[int | None, panel_option(_STUDY, "For the split and simulated noise.")] = None,
    field: options.FieldOption = None,
    mesh: options.MeshOption = None,
    snapshots_in: options.SnapshotsInOption = None,
    components: options.ComponentsOption = None,
    gaps: options.GapsOption = None,
    scale: options.ScaleOption = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Choose where sensors go, and say how many are needed."""
    from cvxrecover.io import placed_sensors
    from cvxrecover.io.fit_inputs import load_groups, load_product
    from cvxrecover.placement.placing import place_sensors
    from cvxrecover.placement.study import LEAST_SNAPSHOTS, study_sensors
    from cvxrecover.report.placement import placement_figure

    # Check what can be checked before any file is read.
    placed_sensors.check_suffix(output)
    picture = _picture_name(picture, output)
    input_names = [snapshots, mesh, product, noise, candidates, installed, groups, *(cost or ())]
    check_outputs([output, picture], force, input_names)
    study_arguments = inputs.only_given(target=target, split=split, groups=groups, seed=seed)
    if holdout == 0 and study_arguments:
        raise InputError(f"--{min(study_arguments)} needs a --holdout above 0")
    study_arguments |= inputs.only_given(holdout=holdout)
    arguments = inputs.only_given(
        method=method,
        modes=modes,
        allowed=allow or None,
        forbidden=forbid or None,
        min_distance=min_distance,
        at_least=_parse_quotas(at_least, "--at-least"),
        at_most=_parse_quotas(at_most, "--at-most"),
        budget=budget,
    )

    data = inputs.load_snapshots(
        snapshots,
        field=field,
        mesh=mesh,
        snapshots_in=snapshots_in,
        components=components,
        gaps=gaps,
        scale=scale,
    )
    if groups is not None:
        study_arguments["groups"] = load_groups(groups, data)
    sources = {}
    for argument, file in inputs.only_given(candidates=candidates, installed=installed).items():
        sources[argument] = placed_sensors.read_source(file, data.layout, output)
        arguments[argument] = sources[argument].sensors
    candidate_count = data.layout.size if candidates is None else len(arguments["candidates"])
    arguments.update(
        layout=data.layout,
        product=load_product(data, product),
        noise=inputs.parse_noise(noise),
        costs=_parse_costs(cost, candidate_count),
    )

    # A study that nobody asked for is left out if there are too few snapshots for it.
    study_by_default = data.values.shape[0] >= LEAST_SNAPSHOTS
    with_study = holdout != 0 and (bool(study_arguments) or study_by_default)
    study = None
    with progress("Placing") as update, inputs.blaming(snapshots):
        if with_study:
            study = study_sensors(
                data.values, count, progress=update, **study_arguments, **arguments
            )
            sensors = study.sensors
        else:
            sensors = place_sensors(data.values, count, progress=update, **arguments)
        update("drawing")
        figure = placement_figure(sensors, data.values, data.layout, study)
        with atomic_path(picture) as scratch:  # it appears only if the sensors are written too
            figure.savefig(scratch, dpi=_DOTS_PER_INCH)
            placed_sensors.write(output, sensors, data.layout, sources.values())
    _show(placed_sensors.as_entries(sensors, data.layout), study, output, picture, as_json)


def _picture_name(picture: Path | None, output: Path) -> Path:
    if picture is None:
        return output.with_suffix(".png")
    if picture.suffix.lower() not in _PICTURE_SUFFIXES:
        reason = f"end the picture's name in one of {', '.join(_PICTURE_SUFFIXES)}"
        raise InputError(reason, path=picture, code="output")
    return picture


def _parse_number_at_region(value: str, flag: str) -> tuple[float, str]:
    number, _, region = value.partition("@")
    if region:
        with suppress(ValueError):
            return float(number), region
    raise InputError("write a number, @ and a region, such as 2@x=0:0.5", subject=f"{flag} {value}")


def _parse_quotas(values: list[str] | None, flag: str) -> list[tuple[float, str]]:
    quotas = []
    for value in values or ():
        number, region = _parse_number_at_region(value, flag)
        # A number that is not whole is passed on, for `place_sensors` to refuse.
        quotas.append((int(number) if number.is_integer() else number, region))
    return quotas


def _parse_costs(
    values: list[str] | None, candidate_count: int
) -> "list[tuple[float, str] | Array] | None":
    """What `place_sensors` takes as `costs`: each entry is a price in a region, or all prices."""
    from cvxrecover.io.fit_inputs import load_prices

    if not values:
        return None
    costs: list[tuple[float, str] | Array] = []
    for value in values:
        if "@" in value and not Path(value).exists():
            costs.append(_parse_number_at_region(value, "--cost"))
        else:
            costs.append(load_prices(value, candidate_count))
    return costs


def _show(
    sensors: "list[Entry]", study: "SensorStudy | None", output: Path, picture: Path, as_json: bool
) -> None:
    if as_json:
        files = {"output": str(output), "picture": str(picture)}
        say_json({**files, "sensors": sensors, "study": None if study is None else study.summary()})
        return
    header = list(sensors[0])
    say_table(header, [list(sensor.values()) for sensor in sensors])
    if study is not None:
        say(f"\n{study}")
    say(f"\nWrote {output} and {picture}.")
