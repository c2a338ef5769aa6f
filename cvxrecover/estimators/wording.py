"""The figures of `Recovery.summary` in words, for the terminal, notebooks and the report."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from cvxrecover._text import cell, table
from cvxrecover.methods.auto import ComparisonRow
from cvxrecover.methods.base import Line
from cvxrecover.methods.registry import METHODS
from cvxrecover.solvers.certificate import Certificate

Report = dict[str, Any]

COMPARISON_HEADER = ("map", "held-out tail", "held-out largest", "training largest", "")
_TOPIC_WIDTH = 16
_MOST_BLOCKS_LISTED = 12


def opening(report: Report) -> list[Line]:
    """How wrong each field is in its own units, what the sensors gain, and what to do next."""
    fields = report["fields"]
    lines = []
    for field in fields:
        name = field["name"]
        at_a_point = _typical_and_bound(field["typical"], field["bound"], field["units"])
        at_the_worst = _typical_and_bound(
            field["worst_point_typical"], field["worst_point_bound"], field["units"]
        )
        lines.append((f"Error of {name}", f"at a point: {at_a_point}"))
        lines.append(("", f"at the worst point: {at_the_worst}"))
    if fields:
        parts = [_without_sensors(field, named=len(fields) > 1) for field in fields]
        lines.append(("Without sensors", "; ".join(parts)))
    else:
        lines.append(("Error", "not known: there are too few snapshots to hold any out"))
    for number, step in enumerate(report["next_steps"]):
        lines.append(("" if number else "Next", step))
    return lines


def statements(report: Report) -> list[Line]:
    """All other figures, as pairs of a topic and a sentence."""
    lines = [("Caution", caveat) for caveat in report["caveats"]]
    lines += _setting(report)
    lines += _new_states(report)
    lines += _training_set(report)
    lines += METHODS[report["asked"]].summary_lines(report["details"])
    lines += _reduced_model(report["details"])
    lines.append(("Noise gain", _noise_gain(report["sensitivity"])))
    return lines


def certificate_sentence(certificate: Certificate, norm: str, details: Mapping[str, Any]) -> str:
    """What the certificate's two bounds mean, by its scope. `details` are those of its fit."""
    upper = f"{certificate.upper:.6g} in the {norm}"
    lower = f"no affine map gets below {certificate.lower:.6g}"
    if certificate.scope == "found":
        text = (
            f"the largest error found by a search of the parameter box is {upper}, which is no "
            f"proof; {lower} over the box"
        )
        if "reduced_error" in details:
            text += ", up to the reduced model's error"
    else:
        text = f"error at most {upper}; {lower}. Proved on the training set only"
    return f"{text}; {certificate.note}" if certificate.note else text


def coverage_sentence(coverages: list[float], split: str) -> str:
    """How the coverage of a bound varies between time blocks, or between groups."""
    if split == "block" and len(coverages) <= _MOST_BLOCKS_LISTED:
        listed = ", ".join(f"{coverage:.0%}" for coverage in coverages)
        return f"{listed} of the errors in {len(coverages)} blocks, in order of time"
    span = f"{min(coverages):.0%} to {max(coverages):.0%}"
    return f"{span} of the errors in each of {len(coverages)} groups"


def with_units(value: float, units: str) -> str:
    return f"{value:.3g} {units}".rstrip()


def comparison_rows(
    comparison: Iterable[ComparisonRow], mark: str = "chosen"
) -> list[tuple[str, float, float, float, str]]:
    """The rows of a table under `COMPARISON_HEADER`, with `mark` beside the map in use."""
    return [
        (
            row["method"],
            row["tail_error"],
            row["max_error"],
            row["training_error"],
            mark if row["chosen"] else "",
        )
        for row in comparison
    ]


def as_text(report: Report) -> str:
    paragraphs = [_aligned(opening(report)), _aligned(statements(report))]
    rows = comparison_rows(report["details"].get("comparison", ()))
    if rows:
        paragraphs.append(f"{table(COMPARISON_HEADER, rows)}\n{_comparison_caption(report)}")
    return "\n\n".join(paragraphs)


def as_html(report: Report) -> str:
    tables = [
        [_html_row(line, ["th", "td"]) for line in lines]
        for lines in (opening(report), statements(report))
    ]
    caption = ""
    rows = comparison_rows(report["details"].get("comparison", ()))
    if rows:
        header = _html_row(COMPARISON_HEADER, ["th"] * len(COMPARISON_HEADER))
        tables.append([header, *(_html_row(row, ["td"] * len(row)) for row in rows)])
        caption = f"<p>{html.escape(_comparison_caption(report))}</p>"
    return "".join(f"<table>{''.join(lines)}</table>" for lines in tables) + caption


def _typical_and_bound(typical: float, bound: float | None, units: str) -> str:
    text = f"typically {with_units(typical, units)}"
    if bound is None:
        return text
    return f"{text}, and within {with_units(bound, units)} for 95% of new states"


def _without_sensors(field: dict[str, Any], named: bool) -> str:
    name = f"{field['name']}: " if named else ""
    baseline = field["without_sensors"]
    if baseline <= 1e-12 * field["typical"] or baseline == 0:
        return f"{name}no error, since the snapshots do not vary"
    text = f"{name}typically {with_units(baseline, field['units'])} at a point"
    if field["typical"] <= 1e-12 * baseline:
        return text
    ratio = baseline / field["typical"]
    if ratio <= 1:
        return f"{text}, so this map is no better than the snapshots' mean"
    if ratio < 2:
        return f"{text}, so the sensors remove only {1 - 1 / ratio:.0%} of the error"
    return f"{text}, which is {_rounded(ratio)} times as much"


def _rounded(value: float) -> str:
    """Two significant digits, and no exponent below a million."""
    return f"{float(f'{value:.2g}'):,.6g}"


def _setting(report: Report) -> list[Line]:
    chosen = ", chosen by cross-validation" if "comparison" in report["details"] else ""
    sizes = "{snapshots} snapshots of {values} values, {sensors} sensors".format(**report)
    norm = f"errors below are in the {report['norm']}, in which a typical field measures"
    vectors = f"{report['basis_size']} vectors"
    if report["rank"] is not None:
        vectors = f"the sensors' representers and {report['rank']} vectors"
    distance = f"no training snapshot is farther from it than {report['truncation_error']:.2g}"
    lines = [
        ("Map", report["method"] + chosen),
        ("Trained on", sizes),
        ("Noise assumed", "none" if report["noise"] is None else _noise_levels(report["noise"])),
        ("Norm", f"{norm} {report['typical_norm']:.4g}"),
        ("Reduced space", f"{vectors}; {distance}"),
    ]
    if report["model_error"]:
        lines.append(("Model error", f"{report['model_error']:.4g}"))
    return lines


def _new_states(report: Report) -> list[Line]:
    held_out = report["held_out"]
    lines = []
    if "kind" in held_out:
        noise = "" if report["noise"] is None else ", with noise"
        lines.append(("Held-out error", _largest_and_rms(held_out) + noise))
    if held_out["bound"] is None:
        return [*lines, ("Error bound", held_out["problem"])]
    bound = f"{held_out['bound']:.4g} in the {report['norm']}"
    text = f"95% of new states like these have an error of at most {bound}; {held_out['kind']}"
    lines.append(("Error bound", text))
    if coverages := held_out.get("coverage_by_block"):
        lines.append(("It covers", coverage_sentence(coverages, held_out["split"])))
    at_once = [
        f"{field['name']} is within {with_units(field['all_points_bound'], field['units'])}"
        for field in report["fields"]
        if field["all_points_bound"] is not None
    ]
    if at_once:
        lines.append(("All points", f"for 95% of new states, {'; '.join(at_once)} everywhere"))
    return lines


def _training_set(report: Report) -> list[Line]:
    training = report["training"]
    text = _largest_and_rms(training)
    if training["count"] < report["snapshots"]:
        text += f" on {training['count']} of them"
    if report["noise"] is not None:
        text += ", without noise"
    lines = [("Training error", text)]
    if report["certificate"]:
        certificate = Certificate(**report["certificate"])
        sentence = certificate_sentence(certificate, report["norm"], report["details"])
        lines.append(("Certificate", sentence))
    return lines


def _reduced_model(details: dict[str, Any]) -> list[Line]:
    if "reduced_error" not in details:
        return []
    text = (
        f"{details['reduced_size']} vectors; its largest error on {details['full_solves_checked']} "
        f"full solves is {details['reduced_error']:.2g}"
    )
    if "reduced_effect" in details:  # models of format 1 lack it
        text += f", and it changed this map's error by at most {details['reduced_effect']:.2g}"
    return [("Reduced model", text)]


def _noise_gain(sensitivity: dict[str, float]) -> str:
    if not sensitivity["gain"]:
        return "0; the map ignores the readings"
    return (
        f"{sensitivity['gain']:.4g}; further noise of {sensitivity['doubling_noise']:.2g} on each "
        f"sensor, or {_rounded(100 * sensitivity['doubling_share'])}% of its reading, doubles the "
        "training error"
    )


def _largest_and_rms(errors: dict[str, Any]) -> str:
    return f"largest {errors['max_error']:.4g}, root mean square {errors['rms_error']:.4g}"


def _noise_levels(levels: list[float]) -> str:
    low = f"{min(levels):.3g}"
    high = f"{max(levels):.3g}"
    return f"{low} on each sensor" if low == high else f"{low} to {high}, by sensor"


def _comparison_caption(report: Report) -> str:
    return f"Errors are in the {report['norm']}. The tail is the mean of the largest 5% of them."


def _aligned(lines: list[Line]) -> str:
    width = max(_TOPIC_WIDTH, *(len(topic) + 1 for topic, _ in lines))
    return "\n".join(
        textwrap.fill(
            text,
            max(100, width + 60),
            initial_indent=topic.ljust(width),
            subsequent_indent=" " * width,
            break_on_hyphens=False,
        )
        for topic, text in lines
    )


def _html_row(cells: Iterable[object], tags: list[str]) -> str:
    parts = (
        f'<{tag} style="text-align:left">{html.escape(cell(value))}</{tag}>'
        for tag, value in zip(tags, cells, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"
