"""`cvxrecover evaluate`: a model's errors on snapshots whose truth is known."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cvxrecover.cli import inputs, options, unused
from cvxrecover.cli.console import JsonFlag, progress, say, say_json

if TYPE_CHECKING:
    from cvxrecover.estimators.recovery import Recovery
    from cvxrecover.validation.evaluation import Evaluation


def evaluate(
    model: options.ModelArgument,
    snapshots: options.SnapshotsArgument,
    readings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The snapshots' real readings; by default exact ones."),
    ] = None,
    level: Annotated[float, typer.Option(help="The level of the bound to compare with.")] = 0.95,
    field: options.FieldOption = None,
    snapshots_in: options.SnapshotsInOption = None,
    gaps: options.GapsOption = None,
    missing: options.MissingOption = None,
    decimal: options.DecimalOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure a model's errors on snapshots, best on ones that it was not trained on."""
    from cvxrecover.estimators.recovery import load
    from cvxrecover.geometry.layout import Layout
    from cvxrecover.io.readings import read_readings

    recovery = load(model)
    layout = Layout.of(recovery.layout, recovery.size)
    data = inputs.load_snapshots(
        snapshots, field=field, snapshots_in=snapshots_in, gaps=gaps, like=layout
    )
    recorded = None
    if readings is None:
        unused.warn_of_flags("without --readings", missing=missing, decimal=decimal)
    else:
        codes = inputs.parse_missing(missing)
        table = read_readings(readings, recovery.sensor_names, missing=codes, decimal=decimal)
        unused.warn_of_decimal_mark(readings, decimal)
        recorded = table.values

    with progress("Evaluating"), inputs.blaming(snapshots):
        evaluation = recovery.evaluate(data.values, recorded, level)
    # A model with too few snapshots has no bound.
    bound = None if evaluation.bounds is None else recovery.error_bound(level)
    if as_json:
        say_json(_figures(recovery, evaluation, level, bound))
    else:
        _say_errors(recovery, evaluation)
        _say_bounds(recovery, evaluation, level, bound)


def _figures(
    recovery: "Recovery", evaluation: "Evaluation", level: float, bound: float | None
) -> dict[str, object]:
    figures: dict[str, object] = {
        "method": recovery.method,
        "snapshots": len(evaluation.errors),
        "max_error": evaluation.max_error,
        "rms_error": evaluation.rms_error,
        "worst": evaluation.worst,
        "kind": evaluation.kind,
        "norm": recovery.norm,
        "fields": evaluation.fields,
        "level": level,
        "bound": bound,
    }
    if bound is not None:
        figures["within_bound"] = evaluation.coverage
        figures["coverage_by_block"] = evaluation.coverage_by_block
    figures["errors"] = evaluation.errors
    return figures


def _say_errors(recovery: "Recovery", evaluation: "Evaluation") -> None:
    from cvxrecover.estimators.wording import with_units

    say(f"Errors of the {recovery.method} map, {evaluation.kind}.")
    for name, errors in evaluation.fields.items():
        units = str(errors["units"])
        typical = with_units(float(errors["rms_error"]), units)
        largest = with_units(float(errors["max_error"]), units)
        say(f"Of {name} at a point: typically {typical}, and at most {largest}.")
    worst = f"snapshot {evaluation.worst}, counted from 0"
    say(f"In the {recovery.norm}:")
    say(f"  largest           {evaluation.max_error:.4g} ({worst})")
    say(f"  root mean square  {evaluation.rms_error:.4g}")


def _say_bounds(
    recovery: "Recovery", evaluation: "Evaluation", level: float, bound: float | None
) -> None:
    from cvxrecover.estimators.wording import certificate_sentence, coverage_sentence

    if evaluation.bounds is not None:
        text = f"  {evaluation.coverage:.1%} are within its {100 * level:g}% bound of {bound:.4g}"
        if (evaluation.bounds != bound).any():
            text += ", or that for their gaps"
        say(text)
    if evaluation.coverage_by_block is not None:
        say(f"  it covers {coverage_sentence(evaluation.coverage_by_block.tolist(), 'block')}")
    if recovery.certificate is not None:
        sentence = certificate_sentence(recovery.certificate, recovery.norm, recovery.details)
        say(f"Its certificate: {sentence}.")
