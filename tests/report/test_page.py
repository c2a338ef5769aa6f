import base64
import io
import warnings
from html.parser import HTMLParser
from unittest import mock

import numpy as np
import pytest
from matplotlib.image import imread

import cvxrecover as cr
from cvxrecover.geometry.axis import Axis
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout

SENSORS = [3, 17, 30, 44]
HOSTILE = '"><script>alert($x_$)</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if source := dict(attributes).get("src"):
            data = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
            self.images.append(imread(io.BytesIO(data)))

    def handle_data(self, data):
        self.text += data


def page_of(recovery, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings(
            "ignore", module="matplotlib|pyparsing", category=DeprecationWarning
        )
        cr.write_report(recovery, folder / "report.html")
    assert [file.name for file in folder.iterdir()] == ["report.html"]
    page = Page(folder / "report.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert all(image[..., :3].std() > 0.02 for image in page.images)
    return page


def bumps(count=60):
    centres, widths = np.random.default_rng(0).uniform(0.3, 0.7, (2, count, 1))
    return np.exp(-(((np.linspace(0, 1, 48) - centres) / widths) ** 2))


def grid(*shape):
    return Grid(tuple(Axis(HOSTILE, np.arange(n)) for n in shape))


@pytest.mark.parametrize(
    ("method", "layout", "options"),
    [
        ("auto", None, {}),
        ("worst-case", Layout((Field(HOSTILE, 48),), grid(48)), {"holdout": 20}),
        ("mean-square", Layout((Field("温度", 48, mask=np.arange(56) < 8),), grid(4, 14)), {}),
        ("one-space", Layout((Field("u", 48),), grid(3, 4, 4)), {"noise": 0.01}),
        ("minimum-norm", Layout((Field("v", 16, 2), Field(HOSTILE, 16)), grid(4, 4)), {}),
        ("kernel", None, {}),
        ("piecewise", None, {"regions": 2}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_method_and_geometry_gets_a_whole_page(tmp_path, method, layout, options):
    sensors = cr.Sensors.at_indices(SENSORS, 48, names=[HOSTILE, "b", "c", "d"])
    recovery = cr.fit(bumps(), sensors, method=method, solver="newton", layout=layout, **options)
    page = page_of(recovery, tmp_path)
    assert len(page.images) == 5 + (len(layout.fields) if layout else 1)
    assert HOSTILE in page.text
    assert f"at most {recovery.error_bound(0.95):.4g}" in page.text
    assert ("Proved on the training set only" in page.text) == (method in ("auto", "worst-case"))


@pytest.mark.parametrize("method", ["worst-case", "inversion"])
def test_a_parametric_system(tmp_path, method):
    chain = 2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    halves = [np.diag(1.0 * (np.arange(20) // 10 == half)) for half in (0, 1)]
    system = cr.ParametricSystem([chain, *halves], np.ones(20), np.eye(3), [[0, 0], [0.2, 0.2]])
    page = page_of(cr.fit(system, [3, 9, 15], method=method), tmp_path)
    assert len(page.images) == 6
    assert "Proved on the training set only" not in page.text
    assert ("which is no proof" in page.text) == (method == "worst-case")


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
@pytest.mark.parametrize("snapshots", [bumps(1), bumps(4), np.zeros((30, 48))], ids=len)
def test_degenerate_snapshots_say_what_is_missing(tmp_path, snapshots):
    page = page_of(cr.fit(snapshots, SENSORS), tmp_path)
    assert "Caution: too few snapshots" in page.text
    assert ("There is no bound" in page.text) == (len(snapshots) < 19)


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
def test_the_summary_is_made_once_and_not_for_an_unwritable_page(tmp_path):
    recovery = cr.fit(bumps(1), SENSORS, method="mean-square")
    summarise = cr.Recovery.summary
    with mock.patch.object(cr.Recovery, "summary", autospec=True, side_effect=summarise) as spy:
        with pytest.raises(cr.InputError, match="does not exist"):
            cr.write_report(recovery, tmp_path / "absent" / "report.html")
        page_of(recovery, tmp_path)
    assert spy.call_count == 1


def test_recorded_readings_have_no_places(tmp_path):
    recovery = cr.fit(bumps(), None, method="mean-square", readings=bumps()[:, SENSORS])
    page = page_of(recovery, tmp_path)
    assert "does not know their places" in page.text
    assert "one-space" not in page.text


def test_the_comparison_is_what_each_method_reports_alone():
    fits = {
        method: cr.fit(bumps(), SENSORS, method=method, holdout=20)
        for method in ("minimum-norm", "one-space", "mean-square", "worst-case")
    }
    rows = [tuple(row.values()) for row in fits["one-space"].compare_methods()]
    assert {row[0] for row in rows} == set(fits)
    for method, _, held_out, training, _ in rows:
        assert held_out == pytest.approx(fits[method].held_out_errors.max_error, rel=0.02)
        assert training == pytest.approx(fits[method].training_errors.max_error, rel=1e-3)


def test_simulated_noise_doubles_the_error_where_the_formula_says():
    recovery = cr.fit(bumps(), SENSORS, method="mean-square")
    _, (clean, noisy) = recovery.noise_response([0, recovery.sensitivity.doubling_share])
    assert noisy / clean == pytest.approx(2, rel=0.1)
