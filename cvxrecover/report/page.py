"""One self-contained HTML page on a recovery: no script, and nothing fetched from elsewhere.

Each section is a function that yields its paragraphs, tables and pictures as HTML.
"""

import math
import os
import warnings
from collections.abc import Iterator
from html import escape

from cvxrecover._output import atomic_path, check_output_file
from cvxrecover.estimators import wording
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.estimators.wording import Report
from cvxrecover.geometry.layout import Layout
from cvxrecover.report import figures, markup
from cvxrecover.report.scene import Scene

_MOST_FIELDS = 6
_MOST_SENSOR_ROWS = 200
_NOTHING_HELD_OUT = "<p>There are too few snapshots to hold any out.</p>"


def write_report(recovery: Recovery, path: str | os.PathLike[str]) -> None:
    """Write a web page on a recovery, with its error bounds, a comparison of methods, and plots.

    The page is one file that needs no network, and appears whole or not at all. Unless the fit
    compared methods itself, this calls `Recovery.compare_methods`, which takes some time.

    Args:
        recovery: The result of `fit` or `load`.
        path: The file, best named .html. One that exists is replaced.

    Raises:
        InputError: If `path` is a folder, or its own folder does not exist (code "output").

    Example:
        >>> from pathlib import Path
        >>> recovery = cr.fit([[0.0, 1], [1, 3], [2, 5], [3, 8]], [0], method="mean-square")
        >>> cr.write_report(recovery, "report.html")
        >>> print(Path("report.html").read_text(encoding="utf-8"))
        <!DOCTYPE html>
        ...
        <h1>Recovery of 2 values from 1 sensors: mean-square</h1>
        ...
    """
    check_output_file(path)
    summary = recovery.summary()
    title = "Recovery of {values} values from {sensors} sensors: {method}".format(**summary)
    with warnings.catch_warnings():
        # A name in a script that the plots' font lacks is still right in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        page = markup.document(title, _body(recovery, summary), summary["norm"])
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")


def _body(recovery: Recovery, summary: Report) -> Iterator[str]:
    layout = Layout.of(recovery.layout, recovery.size)
    yield markup.table(wording.opening(summary))
    for caveat in summary["caveats"]:
        yield f'<p class="caution">Caution: {escape(caveat)}.</p>'
    yield "<h2>How wrong can it be?</h2>"
    yield from _bounds(recovery, summary)
    yield "<h2>Comparison of methods</h2>"
    yield from _comparison(recovery, summary)
    yield "<h2>Sensors</h2>"
    yield from _sensor_positions(recovery, layout)
    yield _reading_ranges(recovery, summary)
    yield "<h2>The worst held-out case</h2>"
    yield from _worst_case(recovery, summary, layout)
    yield "<h2>Noise sensitivity</h2>"
    yield from _noise(recovery, summary)
    yield "<h2>Basis decay</h2>"
    yield from _decay(recovery)
    yield "<h2>Summary of the fit</h2>"
    yield markup.table(wording.statements(summary))


def _has_held_out_errors(summary: Report) -> bool:
    return "kind" in summary["held_out"]


def _bounds(recovery: Recovery, summary: Report) -> Iterator[str]:
    yield (
        f"<p>From here on, errors are those of the whole field, in the {escape(summary['norm'])}. "
        f"In that norm a typical snapshot measures {summary['typical_norm']:.4g}, and varies from "
        f"their mean by {summary['variation']:.4g}: the error of using no sensors at all.</p>"
    )
    yield from _bound_on_new_states(summary)
    yield _certificate(recovery, summary)
    if _has_held_out_errors(summary):
        figure = figures.errors_figure(recovery, summary["held_out"]["bound"])
        yield markup.image(figure, "Distribution of errors")


def _bound_on_new_states(summary: Report) -> Iterator[str]:
    held_out = summary["held_out"]
    if held_out["bound"] is None:
        yield f"<p><b>New states.</b> There is no bound: {escape(held_out['problem'])}.</p>"
        return
    readings = "exact readings" if summary["noise"] is None else "the noise that was given"
    yield (
        f"<p><b>New states.</b> With {readings}, 95% of new states like the snapshots have an "
        f"error of at most {_error_text(held_out['bound'], summary)}. This is "
        f"{escape(held_out['kind'])}. It says nothing of states unlike them.</p>"
    )
    coverages = held_out.get("coverage_by_block")
    if coverages:
        yield f"<p>That bound covers {wording.coverage_sentence(coverages, held_out['split'])}.</p>"


def _certificate(recovery: Recovery, summary: Report) -> str:
    certificate = recovery.certificate
    if certificate is None:
        largest = _error_text(summary["training"]["max_error"], summary)
        return (
            f"<p><b>Training set.</b> From exact readings, the largest error is {largest}. "
            "This map has no certificate.</p>"
        )
    topic = "Training set" if certificate.scope == "training" else "The whole parameter range"
    upper = _error_text(certificate.upper, summary)
    sentence = wording.certificate_sentence(certificate, summary["norm"], summary["details"])
    sentence = sentence[0].upper() + sentence[1:]
    return f"<p><b>{topic}:</b> {upper}. {escape(sentence)}.</p>"


def _error_text(error: float, summary: Report) -> str:
    """An error, also as a percentage of the snapshots' variation about their mean.

    As a percentage of the fields' own norm, a large mean would make any error look harmless.
    """
    text = f"<b>{error:.4g}</b>"
    if not summary["variation"]:
        return text
    return f"{text} ({100 * error / summary['variation']:.3g}% of that variation)"


def _comparison(recovery: Recovery, summary: Report) -> Iterator[str]:
    if not _has_held_out_errors(summary):
        yield _NOTHING_HELD_OUT
        return
    compared_by_fit = summary["details"].get("comparison")
    if compared_by_fit:
        rows = wording.comparison_rows(compared_by_fit)
        source = "Cross-validation chose the simplest map that is within 1% of the least tail"
        training_noise = "the worst noise"
    else:
        rows = wording.comparison_rows(recovery.compare_methods(), "in use")
        source = "The other maps were trained for this page, on the same snapshots. Compare tails"
        training_noise = "none"
    text = f"{source}: the mean of the largest 5% of held-out errors."
    if summary["noise"] is not None:
        text += f" Held-out errors have simulated noise; training errors have {training_noise}."
    yield f"<p>{text}</p>"
    yield markup.table(rows, wording.COMPARISON_HEADER)
    figure = figures.comparison_figure(rows, recovery.norm)
    yield markup.image(figure, "The errors of the table above")


def _sensor_positions(recovery: Recovery, layout: Layout) -> Iterator[str]:
    if recovery.sensors is None:
        yield "<p>The map was trained on recorded readings, so it does not know their places.</p>"
        return
    text = "The sensors, over the mean of the snapshots."
    scene = Scene.of(layout.geometry)
    if scene is None:
        text += " There is no mesh, so values are shown in their order."
    elif scene.dimension == 3:
        text += " Those inside or behind the body show through it."
    yield f"<p>{text}</p>"
    figure = figures.sensors_figure(recovery.sensors, layout, recovery.mean_field)
    yield markup.image(figure, "The sensors on the domain")


def _reading_ranges(recovery: Recovery, summary: Report) -> str:
    readings = summary["readings"]
    rows = list(zip(recovery.sensor_names, readings["least"], readings["greatest"], strict=True))
    which = "Each sensor" if len(rows) <= _MOST_SENSOR_ROWS else f"The first {_MOST_SENSOR_ROWS}"
    table = markup.table(rows[:_MOST_SENSOR_ROWS], ("sensor", "least", "greatest"))
    return f"<details><summary>{which}, with its readings in training</summary>{table}</details>"


def _worst_case(recovery: Recovery, summary: Report, layout: Layout) -> Iterator[str]:
    if not _has_held_out_errors(summary):
        yield _NOTHING_HELD_OUT
        return
    yield (
        f"<p>Of {len(recovery.held_out_errors.errors)} snapshots, each recovered by a map that was "
        f"trained without it, this has the largest error, {summary['held_out']['max_error']:.4g}. "
        "The error is the recovered field minus the truth.</p>"
    )
    truth, recovered = recovery.worst_case()
    for field in layout.fields[:_MOST_FIELDS]:
        if len(layout.fields) > 1:
            yield f"<h3>{escape(field.name)}</h3>"
        figure = figures.case_figure(layout, field.name, truth, recovered)
        yield markup.image(figure, f"The true and the recovered {field.name}, and the error")
    if len(layout.fields) > _MOST_FIELDS:
        yield f"<p>These are the first {_MOST_FIELDS} of {len(layout.fields)} fields.</p>"


def _noise(recovery: Recovery, summary: Report) -> Iterator[str]:
    assumed = "assumes exact readings" if summary["noise"] is None else "was trained for noise"
    yield (
        f"<p>This map {assumed}. Here are its errors on training snapshots when each sensor gets "
        "Gaussian noise in proportion to its root-mean-square reading. Read off your instruments' "
        "accuracy: if the curves have risen by then, give that as the noise of the fit.</p>"
    )
    doubling_noise = summary["sensitivity"]["doubling_noise"]
    if math.isfinite(doubling_noise):
        yield (
            f"<p>In the readings' own units, noise of <b>{doubling_noise:.2g}</b> on every sensor "
            "doubles the root-mean-square error.</p>"
        )
    yield markup.image(figures.noise_figure(recovery), "Error against noise")


def _decay(recovery: Recovery) -> Iterator[str]:
    yield (
        "<p>How well a few basis vectors hold the training snapshots. An affine map of m sensors "
        "reaches only an m-dimensional space, so the curves there suggest what well-placed sensors "
        "can give, and their slope what more sensors would gain.</p>"
    )
    figure = figures.decay_figure(recovery)
    yield markup.image(figure, "Distance of the snapshots against basis size")
