"""`cvxrecover evaluate`: a model's errors on snapshots whose truth is known."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cvxrecover.cli import inputs
from cvxrecover.cli.console import JsonFlag, progress, say, say_json
from cvxrecover.errors import warn


def evaluate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model that `fit` wrote.")],
    snapshots: inputs.SnapshotsArgument,
    readings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The snapshots' real readings; by default exact ones."),
    ] = None,
    level: Annotated[float, typer.Option(help="The level of the bound to compare with.")] = 0.95,
    field: inputs.FieldOption = None,
    snapshots_in: inputs.SnapshotsInOption = None,
    gaps: inputs.GapsOption = None,
    missing: inputs.MissingOption = None,
    decimal: inputs.DecimalOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure a model's errors on snapshots, best on ones that it was not trained on."""
    from cvxrecover.estimators.recovery import load
    from cvxrecover.estimators.wording import coverage_sentence, with_units
    from cvxrecover.io.readings import read_readings

    recovery, table = load(model), None
    data = inputs.load_held_out(
        snapshots, recovery.layout, recovery.size, field, snapshots_in, gaps
    )
    if readings is None and (missing or decimal):
        warn("--missing and --decimal have no effect without --readings")
    if readings is not None:
        codes = inputs.missing_codes(missing)
        table = read_readings(
            readings, recovery.sensor_names, missing=codes, decimal=decimal
        ).values
    with progress("Evaluating"), inputs.blaming(snapshots):
        found = recovery.evaluate(data.values, table, level)
    report: dict[str, Any] = {
        "method": recovery.method,
        "snapshots": len(found.errors),
        "max_error": found.max_error,
        "rms_error": found.rms_error,
        "worst": found.worst,
        "kind": found.kind,
        "norm": recovery.norm,
        "fields": found.fields,
        "level": level,
        "bound": None,
    }
    if found.bounds is not None:
        report["bound"] = recovery.error_bound(level)
        report["within_bound"] = found.coverage
        report["coverage_by_block"] = found.coverage_by_block
    if as_json:
        return say_json(report | {"errors": found.errors})
    say(f"Errors of the {recovery.method} map, {found.kind}.")
    for name, errors in found.fields.items():
        typical = with_units(float(errors["rms_error"]), str(errors["units"]))
        largest = with_units(float(errors["max_error"]), str(errors["units"]))
        say(f"Of {name} at a point: typically {typical}, and at most {largest}.")
    say(f"In the {recovery.norm}:")
    say(f"  largest           {found.max_error:.4g} (snapshot {found.worst}, counted from 0)")
    say(f"  root mean square  {found.rms_error:.4g}")
    if found.bounds is not None:
        bound = f"{100 * level:g}% bound of {report['bound']:.4g}"
        gaps = "" if (found.bounds == report["bound"]).all() else ", or that for their gaps"
        say(f"  {found.coverage:.1%} are within its {bound}{gaps}")
    if found.coverage_by_block is not None:
        say(f"  it covers {coverage_sentence(found.coverage_by_block.tolist(), 'block')}")
    certificate = recovery.certificate
    if certificate is not None and certificate.scope == "found":
        say(f"  the largest error that its search found is {certificate.upper:.4g}")
    elif certificate is not None:
        say(f"  its certificate, for the training set only, is {certificate.upper:.4g}")
