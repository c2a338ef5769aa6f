"""A recovery's figures, and the words that say what each one is."""

import html
from dataclasses import asdict
from typing import Any

import numpy as np

from cvxrecover._blocks import squared_rows
from cvxrecover._text import cell, table
from cvxrecover.errors import InputError

_LEVEL = 0.95
COMPARISON_HEADER = ("map", "held-out tail", "held-out largest", "training largest", "")


def figures(recovery: Any) -> dict[str, Any]:
    training, settings = recovery._trained.training, recovery._trained.settings
    noise, trained = settings.noise, recovery.training_errors
    return _plain(
        {
            "method": recovery.method,
            "asked": settings.method,
            "snapshots": len(training),
            "sensors": len(recovery.sensor_names),
            "values": recovery.size,
            "typical_norm": np.sqrt(squared_rows(training.coordinates - training.zero).mean()),
            "basis_size": len(training.zero),
            "rank": settings.rank,
            "truncation_error": max(
                training.truncated(settings.rank, settings.basis).tails.max(),
                training.reduced_error,
            ),
            "noise": None if noise is None else np.sqrt(squared_rows(noise.root.T)),
            "model_error": settings.model_error,
            "training": {
                "max_error": trained.max_error,
                "rms_error": trained.rms_error,
                "count": len(trained.errors),
            },
            "certificate": recovery.certificate and asdict(recovery.certificate),
            "held_out": _held_out(recovery),
            "sensitivity": asdict(recovery.sensitivity),
            "details": recovery.details,
            "caveats": recovery._trained.fit.caveats,
        }
    )


def statements(report: dict[str, Any]) -> list[tuple[str, str]]:
    """The figures as (topic, sentence) pairs."""
    noise, details = report["noise"], report["details"]
    chosen = ", chosen by cross-validation" if "comparison" in details else ""
    space = (
        f"{report['basis_size']} vectors"
        if report["rank"] is None
        else f"W and {report['rank']} vectors"
    )
    sizes = (
        "{snapshots} snapshots of {values} values, {sensors} sensors; "
        "a typical field has norm {typical_norm:.4g}"
    )
    cut = "; no training snapshot is farther from it than {truncation_error:.2g}"
    errors = "largest {max_error:.4g}, root mean square {rms_error:.4g}"
    training = errors + " on {count} of them" * (report["training"]["count"] < report["snapshots"])
    lines = [
        ("Map", report["method"] + chosen),
        ("Trained on", sizes.format(**report)),
        ("Reduced space", space + cut.format(**report)),
        ("Noise assumed", "none" if noise is None else _span(noise)),
        ("Training error", training.format(**report["training"]) + ", without noise" * bool(noise)),
    ]
    if report["model_error"]:
        lines.insert(4, ("Model error", f"{report['model_error']:.4g}"))
    if certificate := report["certificate"]:
        text = (
            "error at most {upper:.6g}; no affine map gets below {lower:.6g} "
            "(gap {gap:.1e}, {solver}). Proved on the training set only"
        )
        if certificate["scope"] == "found":
            text = (
                "the largest error found by a search of the parameter box is {upper:.6g}, which "
                "is no proof; no affine map gets below {lower:.6g} over the box (gap {gap:.1e})"
            ) + ", up to the reduced model's error" * ("reduced_error" in details)
        note = f"; {certificate['note']}" if certificate["note"] else ""
        lines.append(("Certificate", text.format(**certificate) + note))
    shown = {k: ", ".join(map(cell, v)) if k in _LISTS else v for k, v in details.items()}
    lines += [(topic, text.format(**shown)) for key, topic, text in _DETAILS if key in details]
    held_out = report["held_out"]
    if "kind" in held_out:
        text = errors + "; {kind}"
        lines.append(("Held-out error", text.format(**held_out) + ", with noise" * bool(noise)))
    text = "95% of new states like these have an error of at most {bound:.4g}; {kind}"
    lines.append(("Error bound", held_out.get("problem") or text.format(**held_out)))
    text = (
        "{gain:.4g}; further noise of {doubling_noise:.2g} on each sensor, or {share:.2g}% of "
        "its reading, doubles the training error"
    )
    gains = report["sensitivity"]
    text = text if gains["gain"] else "0; the map ignores the readings"
    lines.append(("Noise gain", text.format(**gains, share=100 * gains["doubling_share"])))
    return lines + [("Caution", caveat) for caveat in report["caveats"]]


_LISTS = ("worst_parameters", "parameter_deviations")
_DETAILS = [
    ("mu", "One-space", "n = {dimension}, μ = {mu:.4g}, distance ε = {distance:.4g}"),
    ("bound", "Its bound", "μ·ε = {bound:.4g}, for every state within ε of the space"),
    ("worst_parameters", "Worst found at", "{worst_parameters}"),
    ("confirmed_error", "Confirmed", "a full solve there gives an error of {confirmed_error:.6g}"),
    (
        "reduced_error",
        "Reduced model",
        "{reduced_size} vectors; its largest error on {full_solves_checked} full solves is "
        "{reduced_error:.2g}",
    ),
    ("parameter_deviations", "Parameters", "typical standard deviations {parameter_deviations}"),
    ("width", "Kernel", "width {width:g} and ridge {ridge:.2g}, by leave-one-out"),
    ("regions", "Regions", "{regions}, each with a {local} map"),
]


def comparison_rows(report: dict[str, Any]) -> list[tuple[Any, ...]]:
    keys = ("method", "tail_error", "max_error", "training_error")
    rows = report["details"].get("comparison", ())
    return [(*(row[key] for key in keys), "chosen" if row["chosen"] else "") for row in rows]


def as_text(report: dict[str, Any]) -> str:
    import textwrap

    lines = [
        textwrap.fill(text, 100, initial_indent=f"{topic:16}", subsequent_indent=" " * 16)
        for topic, text in statements(report)
    ]
    if rows := comparison_rows(report):
        lines += [
            "",
            table(COMPARISON_HEADER, rows),
            "The tail is the mean of the largest 5% of errors.",
        ]
    return "\n".join(lines)


def as_html(report: dict[str, Any]) -> str:
    def row(cells: Any, tags: list[str]) -> str:
        parts = (
            f'<{tag} style="text-align:left">{html.escape(cell(value))}</{tag}>'
            for tag, value in zip(tags, cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    tables = [[row(pair, ["th", "td"]) for pair in statements(report)]]
    if rows := comparison_rows(report):
        tables.append([row(COMPARISON_HEADER, ["th"] * 5), *(row(r, ["td"] * 5) for r in rows)])
    return "".join(f"<table>{''.join(lines)}</table>" for lines in tables)


def _held_out(recovery: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"level": _LEVEL, "bound": None}
    try:
        errors = recovery.held_out_errors
        found |= {"max_error": errors.max_error, "rms_error": errors.rms_error, "kind": errors.kind}
        found["bound"] = recovery.error_bound(_LEVEL)
    except InputError as error:
        found["problem"] = str(error)
    return found


def _span(levels: list[float]) -> str:
    low, high = f"{min(levels):.3g}", f"{max(levels):.3g}"
    return f"{low} on each sensor" if low == high else f"{low} to {high}, by sensor"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
