"""`cvxrecover evaluate`: a model's errors on snapshots whose truth is known."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from cvxrecover.cli import inputs
from cvxrecover.cli.console import JsonFlag, progress, say, say_json
from cvxrecover.errors import InputError


def evaluate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model that `fit` wrote.")],
    snapshots: inputs.SnapshotsArgument,
    readings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The snapshots' real readings; by default exact ones."),
    ] = None,
    field: inputs.FieldOption = None,
    snapshots_in: inputs.SnapshotsInOption = None,
    gaps: inputs.GapsOption = None,
    missing: inputs.MissingOption = None,
    decimal: inputs.DecimalOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure a model's errors on snapshots, best on ones that it was not trained on."""
    from cvxrecover.estimators.recovery import load
    from cvxrecover.io.readings import read_readings

    recovery, table = load(model), None
    data = inputs.load_held_out(
        snapshots, recovery.layout, recovery.size, field, snapshots_in, gaps
    )
    if readings is not None:
        codes = inputs.missing_codes(missing)
        table = read_readings(
            readings, recovery.sensor_names, missing=codes, decimal=decimal
        ).values
    with progress("Evaluating"), inputs.blaming(snapshots):
        found = recovery.evaluate(data.values, table)
    report: dict[str, Any] = {
        "method": recovery.method,
        "snapshots": len(found.errors),
        "max_error": found.max_error,
        "rms_error": found.rms_error,
        "worst": found.worst,
        "kind": found.kind,
        "bound": None,
    }
    with suppress(InputError):  # too few snapshots for a bound
        report["bound"] = recovery.error_bound(0.95)
        report["within_bound"] = float((found.errors <= report["bound"]).mean())
    if as_json:
        return say_json(report | {"errors": found.errors})
    say(f"Errors of the {recovery.method} map, {found.kind}:")
    say(f"  largest           {found.max_error:.4g} (snapshot {found.worst}, counted from 0)")
    say(f"  root mean square  {found.rms_error:.4g}")
    if report["bound"] is not None:
        say(f"  {report['within_bound']:.1%} are within its 95% bound of {report['bound']:.4g}")
    certificate = recovery.certificate
    if certificate is not None and certificate.scope == "found":
        say(f"  the largest error that its search found is {certificate.upper:.4g}")
    elif certificate is not None:
        say(f"  its certificate, for the training set only, is {certificate.upper:.4g}")
