"""`cvxrecover predict`: readings in, fields out."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cvxrecover.cli import inputs, options, unused
from cvxrecover.cli.console import ForceFlag, JsonFlag, note, progress, say, say_json
from cvxrecover.cli.outputs import check_outputs
from cvxrecover.errors import InputError, warn

if TYPE_CHECKING:
    from cvxrecover.cli.prediction_run import PredictionRun
    from cvxrecover.estimators.recovery import Recovery
    from cvxrecover.io.contents import Block
    from cvxrecover.io.readings import Readings
    from cvxrecover.validation.unusual import Diagnosis

_DEFAULT_LEVEL = 0.95


def predict(
    model: options.ModelArgument,
    readings: Annotated[
        str,
        typer.Argument(
            metavar="READINGS",
            help="A table with a column for each sensor, an array, or - for standard input.",
        ),
    ],
    # Its help is in `registry_help`.
    output: Annotated[Path | None, typer.Option("--output", "-o")] = None,
    bounds: Annotated[
        bool | None,
        typer.Option(
            "--bounds/--no-bounds",
            help="Write error bounds too. By default, in the formats that have named fields.",
        ),
    ] = None,
    level: Annotated[
        float | None,
        typer.Option(
            help="The fraction of new states that the bounds are to cover.",
            show_default=str(_DEFAULT_LEVEL),
        ),
    ] = None,
    missing: options.MissingOption = None,
    decimal: options.DecimalOption = None,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Turn each row of readings into a whole field."""
    from cvxrecover.cli.prediction_run import PredictionRun
    from cvxrecover.estimators.recovery import load
    from cvxrecover.io.export import files_written
    from cvxrecover.io.readings import reading_blocks, streamed_readings

    from_stdin = readings == "-"
    if str(output) == "-":
        output = None
    if output is not None:
        check_outputs(files_written(output), force, [model, None if from_stdin else readings])
    if level is not None:
        if bounds is None:
            bounds = True  # to give a level is to ask for bounds
        elif not bounds:
            warn("--level has no effect with --no-bounds")
    with_bounds = _wants_bounds(bounds, output, as_json)

    recovery = load(model)
    bound_level = _usable_level(recovery, level, required=bool(bounds)) if with_bounds else None
    run = PredictionRun(recovery, bound_level, live=from_stdin)
    names = recovery.sensor_names
    codes = inputs.parse_missing(missing)
    if from_stdin:
        parts = streamed_readings(sys.stdin.buffer, names, codes, decimal)
    else:
        unused.warn_of_decimal_mark(readings, decimal)
        parts = reading_blocks(readings, names, missing=codes, decimal=decimal)

    if output is None:
        _print_fields(run, parts, as_json)
    else:
        _write_fields(run, parts, output, as_json)


def _wants_bounds(asked: bool | None, output: Path | None, as_json: bool) -> bool:
    """Whether to write bounds. If the user has not said, the format of the output decides."""
    from cvxrecover.io.export import bounds_rule

    if output is None:
        return as_json if asked is None else asked
    rule = bounds_rule(output)
    if asked and rule == "never":
        reason = f"an {output.suffix.lower()} file holds only the fields; for bounds write .npz"
        raise InputError(reason, path=output, code="output")
    return rule == "by-default" if asked is None else asked


def _usable_level(recovery: "Recovery", level: float | None, required: bool) -> float | None:
    """The level of the bounds, or None if the model has none and they are not `required`."""
    if level is None:
        level = _DEFAULT_LEVEL
    try:
        recovery.error_bound(level)
    except InputError as error:
        if required:
            raise
        note(f"note: no error bounds are written: {error}")
        return None
    return level


def _print_fields(run: "PredictionRun", parts: "Iterable[Readings]", as_json: bool) -> None:
    """One line on standard output for each row of readings."""
    from cvxrecover.io.export import write_rows

    for block, diagnosis in run.predict(parts):
        if as_json:
            _print_json_rows(block, diagnosis)
        else:
            write_rows(sys.stdout, block)
        sys.stdout.flush()  # a program that sends one row at a time waits for this answer
    run.tell_totals()


def _print_json_rows(block: "Block", diagnosis: "Diagnosis") -> None:
    """One JSON object a line. A value that is not known is null."""
    for row, field in enumerate(block.fields):
        answer: dict[str, object] = {}
        if block.times is not None:
            answer["time"] = str(block.times[row])
        answer["field"] = field
        if block.pointwise_bound is not None:
            answer["pointwise_bound"] = block.pointwise_bound[row]
        if block.norm_bound is not None:
            answer["norm_bound"] = block.norm_bound[row]
        answer["unusual"] = diagnosis.unusual[row]
        answer["suspect"] = diagnosis.suspect[row]
        say_json(answer, one_line=True)


def _write_fields(
    run: "PredictionRun", parts: "Iterable[Readings]", output: Path, as_json: bool
) -> None:
    from cvxrecover.geometry.layout import Layout
    from cvxrecover.io.export import write_fields

    size = run.recovery.size
    with progress("Predicting") as update:

        def blocks() -> Iterator["Block"]:
            for block, _ in run.predict(parts):
                update(f"{run.rows:,} rows")
                yield block
            # The reader of a file refuses it itself if it has no rows.
            if run.rows == 0:
                raise InputError("has no rows of readings", subject="standard input")

        written = write_fields(output, Layout.of(run.recovery.layout, size), blocks())
    run.tell_totals()
    if as_json:
        say_json({"output": str(written), "values": size, **run.summary()})
        return
    text = f"Wrote {run.rows:,} fields of {size:,} values to {written}"
    if run.level is not None:
        text += f", with {100 * run.level:g}% error bounds"
    say(f"{text}.")
