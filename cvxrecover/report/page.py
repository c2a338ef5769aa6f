"""One self-contained HTML page on a recovery: no script, and nothing fetched from elsewhere."""

import base64
import io
import os
import warnings
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cvxrecover._output import atomic_path
from cvxrecover._text import cell
from cvxrecover._version import __version__
from cvxrecover.estimators import wording
from cvxrecover.estimators.recovery import Recovery
from cvxrecover.geometry.layout import Layout
from cvxrecover.report import figures
from cvxrecover.report.scene import Scene

_MOST_FIELDS = 6
_MOST_SENSOR_ROWS = 200
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }}
h1 {{ font-size: 1.7rem; line-height: 1.25; }}
h2 {{ font-size: 1.25rem; margin-top: 2.4rem; border-bottom: 1px solid #d0d7de; }}
img {{ display: block; width: 100%; margin: 1rem 0; }}
.table {{ overflow-x: auto; }}
table {{ border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.25rem 1.2rem 0.25rem 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #eaeef2; }}
th {{ white-space: nowrap; }}
.caution {{ background: #fff8c5; border-left: 4px solid #d4a72c; padding: 0.5rem 0.8rem; }}
footer {{ margin-top: 3rem; color: #656d76; font-size: 0.85rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>Written by cvxrecover {version}. Errors without units are those of the whole field, in the
{norm}.</footer>
</body>
</html>
"""
Report = dict[str, Any]


def write_report(recovery: Recovery, path: str | os.PathLike[str]) -> None:
    """Write the page, whole or not at all."""
    report, layout = recovery.summary(), Layout.of(recovery.layout, recovery.size)
    sections = {
        "How wrong can it be?": _bounds(recovery, report),
        "Comparison of methods": _comparison(recovery, report),
        "Sensors": _sensors(recovery, layout),
        "The worst held-out case": _worst_case(recovery, report, layout),
        "Noise sensitivity": _noise(recovery, report),
        "Basis decay": _decay(recovery),
        "Summary of the fit": iter([_table((), wording.statements(report))]),
    }
    with atomic_path(path) as scratch, warnings.catch_warnings():
        # A name in a script that the plots' font lacks is still right in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        body = [f'<p class="caution">Caution: {escape(text)}.</p>' for text in report["caveats"]]
        body.insert(0, _table((), wording.opening(report)))
        for heading, parts in sections.items():
            body += [f"<h2>{heading}</h2>", *parts]
        title = "Recovery of {values} values from {sensors} sensors: {method}".format(**report)
        page = _PAGE.format(
            title=escape(title),
            body="\n".join(body),
            norm=escape(report["norm"]),
            version=__version__,
        )
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")


def _bounds(recovery: Recovery, report: Report) -> Iterator[str]:
    held_out, certificate, details = report["held_out"], report["certificate"], report["details"]

    spread = report["variation"]

    def size(error: float) -> str:
        # Not a share of the fields' own norm, which a large mean would make look harmless.
        share = f" ({100 * error / spread:.3g}% of that variation)" if spread else ""
        return f"<b>{error:.4g}</b>{share}"

    yield (
        f"<p>From here on, errors are those of the whole field, in the {escape(report['norm'])}. "
        f"In that norm a typical snapshot measures {report['typical_norm']:.4g}, and varies from "
        f"their mean by {spread:.4g}: the error of using no sensors at all.</p>"
    )
    if held_out["bound"] is None:
        yield f"<p><b>New states.</b> There is no bound: {escape(held_out['problem'])}.</p>"
    else:
        noise = "exact readings" if report["noise"] is None else "the noise that was given"
        yield (
            f"<p><b>New states.</b> With {noise}, 95% of new states like the snapshots have an "
            f"error of at most {size(held_out['bound'])}. This is {escape(held_out['kind'])}. "
            "It says nothing of states unlike them.</p>"
        )
    if coverages := held_out.get("coverage_by_block"):
        yield f"<p>That bound covers {wording.coverage_sentence(coverages, held_out['split'])}.</p>"
    if certificate is not None and certificate["scope"] == "found":
        yield (
            "<p><b>The whole parameter range.</b> The largest error that a search found is "
            f"{size(certificate['upper'])}; that proves nothing of what it missed. No affine map "
            f"can keep every error below {certificate['lower']:.4g}"
            + ", up to the reduced model's error" * ("reduced_error" in details)
            + ".</p>"
        )
    elif certificate is None:
        yield (
            "<p><b>Training set.</b> From exact readings, the largest error is "
            f"{size(report['training']['max_error'])}. This map has no certificate.</p>"
        )
    else:
        note = f" Note: {escape(certificate['note'])}." if certificate["note"] else ""
        yield (
            f"<p><b>Training set.</b> No error exceeds {size(certificate['upper'])}, and no affine "
            f"map can keep them all below {certificate['lower']:.4g}. Both are proved, for these "
            f"snapshots only.{note}</p>"
        )
    if "kind" in held_out:
        yield _image(figures.errors_figure(recovery, held_out["bound"]), "Distribution of errors")


def _comparison(recovery: Recovery, report: Report) -> Iterator[str]:
    if "kind" not in report["held_out"]:
        yield "<p>There are too few snapshots to hold any out.</p>"
        return
    if rows := wording.comparison_rows(report["details"].get("comparison", ())):
        source = "Cross-validation chose the simplest map that is within 1% of the least tail"
        noise = "Held-out errors have simulated noise; training errors have the worst noise."
    else:
        rows = wording.comparison_rows(recovery.compare_methods(), "in use")
        source = "The other maps were trained for this page, on the same snapshots. Compare tails"
        noise = "Held-out errors have simulated noise; training errors have none."
    yield (
        f"<p>{source}: the mean of the largest 5% of held-out errors. "
        f"{'' if report['noise'] is None else noise}</p>"
    )
    yield _table(wording.COMPARISON_HEADER, rows)
    yield _image(figures.comparison_figure(rows, recovery.norm), "The errors of the table above")


def _sensors(recovery: Recovery, layout: Layout) -> Iterator[str]:
    if recovery.sensors is None:
        yield "<p>The map was trained on recorded readings, so it does not know their places.</p>"
    else:
        scene = Scene.of(layout.geometry)
        remark = " There is no mesh, so values are shown in their order." * (scene is None)
        if scene is not None and scene.dimension == 3:
            remark = " Those inside or behind the body show through it."
        yield f"<p>The sensors, over the mean of the snapshots.{remark}</p>"
        figure = figures.sensors_figure(recovery, layout, layout.fields[0].name)
        yield _image(figure, "The sensors on the domain")
    readings = recovery.summary()["readings"]
    rows = list(zip(recovery.sensor_names, readings["least"], readings["greatest"], strict=True))
    which = "Each sensor" if len(rows) <= _MOST_SENSOR_ROWS else f"The first {_MOST_SENSOR_ROWS}"
    table = _table(("sensor", "least", "greatest"), rows[:_MOST_SENSOR_ROWS])
    yield f"<details><summary>{which}, with its readings in training</summary>{table}</details>"


def _worst_case(recovery: Recovery, report: Report, layout: Layout) -> Iterator[str]:
    if "kind" not in report["held_out"]:
        yield "<p>There are too few snapshots to hold any out.</p>"
        return
    truth, recovered = recovery.worst_case()
    yield (
        f"<p>Of {len(recovery.held_out_errors.errors)} snapshots, each recovered by a map that was "
        f"trained without it, this has the largest error, {report['held_out']['max_error']:.4g}. "
        "The error is the recovered field minus the truth.</p>"
    )
    for field in layout.fields[:_MOST_FIELDS]:
        if len(layout.fields) > 1:
            yield f"<h3>{escape(field.name)}</h3>"
        figure = figures.case_figure(layout, field.name, truth, recovered)
        yield _image(figure, f"The true and the recovered {field.name}, and the error")
    if len(layout.fields) > _MOST_FIELDS:
        yield f"<p>These are the first {_MOST_FIELDS} of {len(layout.fields)} fields.</p>"


def _noise(recovery: Recovery, report: Report) -> Iterator[str]:
    assumed = "assumes exact readings" if report["noise"] is None else "was trained for noise"
    yield (
        f"<p>This map {assumed}. Here are its errors on training snapshots when each sensor gets "
        "Gaussian noise in proportion to its root-mean-square reading. Read off your instruments' "
        "accuracy: if the curves have risen by then, give that as the noise of the fit.</p>"
    )
    if np.isfinite(doubling := report["sensitivity"]["doubling_noise"]):
        yield (
            f"<p>In the readings' own units, noise of <b>{doubling:.2g}</b> on every sensor "
            "doubles the root-mean-square error.</p>"
        )
    yield _image(figures.noise_figure(recovery), "Error against noise")


def _decay(recovery: Recovery) -> Iterator[str]:
    yield (
        "<p>How well a few basis vectors hold the training snapshots. An affine map of m sensors "
        "reaches only an m-dimensional space, so the curves there suggest what well-placed sensors "
        "can give, and their slope what more sensors would gain.</p>"
    )
    yield _image(figures.decay_figure(recovery), "Distance of the snapshots against basis size")


def _table(header: Any, rows: Any) -> str:
    lines = ["".join(f"<th>{escape(name)}</th>" for name in header)] if header else []
    for first, *others in rows:
        cells = "".join(f"<td>{escape(cell(value))}</td>" for value in others)
        lines.append(f"<th>{escape(first)}</th>{cells}")
    return f'<div class="table"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _image(figure: Figure, description: str) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130)
    data = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
