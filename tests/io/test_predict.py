import json
import subprocess
import sys
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.geometry.mesh import Mesh
from cvxrecover.io.contents import Block
from cvxrecover.io.export import write_fields

pv = pytest.importorskip("pyvista")
xr = pytest.importorskip("xarray")

NAME = '=a<b> & "é"'
POINTS = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (-1, 0)], float)
CELLS = {"triangle": np.array([[1, 4, 2], [5, 0, 3]]), "quad": np.array([[0, 1, 2, 3]])}
LAYOUT = Layout(
    (Field(NAME, 6, 2), Field("p", 3, location="cell")), Mesh(POINTS, CELLS, np.array([0, 2, 1]))
)
MODES = np.random.default_rng(0).normal(size=(2, 15))
STATES = np.array([[0.5, -0.25], [0.1, 0.3], [-0.4, 0.2]]) @ MODES
TIMES = ["2024-03-01 10:00:00", "2024-03-01 10:30:00", "2024-03-01 12:00:00"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.npz"
    snapshots = np.random.default_rng(1).uniform(-1, 1, (60, 2)) @ MODES
    sensors = cr.Sensors.at_indices([0, 5, 13, 8], 15, names=tuple("abcd"))
    cr.fit(snapshots, sensors, method="mean-square", layout=LAYOUT).save(path)
    return path


@pytest.fixture
def log(tmp_path):
    rows = [f"{t},{u[13]},{u[0]},{u[8]},{u[5]}" for t, u in zip(TIMES, STATES, strict=True)]
    (tmp_path / "log.csv").write_text("\n".join(["time,c,a,d,b", *rows]))
    return tmp_path / "log.csv"


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_arrays_and_tables(cli, model, log, tmp_path):
    for suffix in ("npy", "npz", "csv"):
        assert cli("predict", model, log, "-o", tmp_path / f"u.{suffix}").status == 0
        close(cr.read_snapshots(tmp_path / f"u.{suffix}").values, STATES)
    close(np.load(tmp_path / "u.npy"), STATES)
    with np.load(tmp_path / "u.npz") as archive:
        assert archive["time"].tolist() == TIMES
        assert archive["pointwise_bound"].shape == (3, 15)
        assert archive["norm_bound"].tolist() == [cr.load(model).error_bound()] * 3
    header, first, *_ = (tmp_path / "u.csv").read_text("utf-8").splitlines()
    assert header.startswith("time,\"'=a<b>") and first.startswith(TIMES[0])


@pytest.mark.parametrize("name", ["u.xdmf", "u.pvd"])
def test_vtk_reads_the_series(cli, model, log, tmp_path, name):
    assert cli("predict", model, log, "-o", tmp_path / name).status == 0
    reader = pv.get_reader(tmp_path / name)
    assert reader.time_values == [0, 1800, 7200]
    reader.set_active_time_value(7200)
    step = reader.read()
    step = step[0] if isinstance(step, pv.MultiBlock) else step
    close(step.point_data[NAME][:, :2].ravel(), STATES[2, :12])
    close(step.cell_data["p"][step.find_containing_cell((0.5, 0.5, 0))], STATES[2, 13])
    assert step.point_data[f"{NAME}_bound"].shape[0] == 6
    ElementTree.parse(tmp_path / name)


def test_meshio_reads_the_xdmf(cli, model, log, tmp_path):
    cli("predict", model, log, "-o", tmp_path / "u.xdmf", "--no-bounds")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "u.xdmf") as reader:
        close(reader.read_points_cells()[0], POINTS)
        time, at_points, _ = reader.read_data(1)
    assert (time, list(at_points)) == (1800, [NAME])
    close(at_points[NAME].ravel(), STATES[1, :12])


def test_from_masked_netcdf_to_netcdf_by_commands_alone(cli, tmp_path):
    rng = np.random.default_rng(2)
    values = 280 + (rng.normal(size=(40, 2)) @ rng.normal(size=(2, 12))).reshape(40, 3, 4)
    values[:, 1, 2] = np.nan
    axes = {"lat": [10.0, 20, 30], "lon": [0.0, 90, 180, 270]}
    truth = xr.Dataset({"sst": (("time", "lat", "lon"), values, {"units": "K"})}, axes)
    truth.to_netcdf(tmp_path / "sst.nc")
    (tmp_path / "buoys.csv").write_text("name,lat,lon\nA,10,-90\nB,30,0\n")
    rows = [f"2020-01-0{i + 1},{u[0, 3]},{u[2, 0]}" for i, u in enumerate(values[:2])]
    (tmp_path / "log.csv").write_text("\n".join(["date,A,B", *rows]))
    options = ["--sensors", tmp_path / "buoys.csv", "--product", "l2", "--method", "mean-square"]
    assert cli("fit", tmp_path / "sst.nc", *options, "-o", tmp_path / "m.npz").status == 0
    assert cli("evaluate", tmp_path / "m.npz", tmp_path / "sst.nc").status == 0
    cli("predict", tmp_path / "m.npz", tmp_path / "log.csv", "-o", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as found:
        close(found.sst, values[:2])
        assert (found.sst.dims, found.sst.units) == (truth.sst.dims, "K")
        assert found.time[1] == np.datetime64("2020-01-02")
        assert (found.sst_bound.isnull() == found.sst.isnull()).all()
        assert found.lat.values.tolist() == axes["lat"]


def test_gaps_empty_rows_and_unusual_readings_are_reported(cli, model, tmp_path):
    readings = STATES[[0, 1, 2, 0]][:, [0, 5, 13, 8]]
    readings[1, 0] = readings[2] = np.nan
    readings[3, 1] += 50
    np.save(tmp_path / "log.npy", readings)
    outcome = cli("predict", model, tmp_path / "log.npy", "-o", tmp_path / "u.npy", "--json")
    report, fields = json.loads(outcome.out), np.load(tmp_path / "u.npy")
    assert report["gaps"] == {"rows": 1, "by_sensor": {"a": 1}}
    assert (report["empty"]["first"], report["unusual"]["first"]) == ([2], [3])
    assert len(outcome.err.splitlines()) == 3
    close(fields[:2], STATES[:2])
    assert np.isnan(fields[2]).all()


@pytest.mark.parametrize("suffix", ["npy", "npz", "csv", "xdmf", "pvd", "nc"])
def test_a_failure_midway_leaves_nothing(tmp_path, suffix):
    def blocks():
        yield Block(STATES)
        raise cr.InputError("a bad line")

    with pytest.raises(cr.InputError, match="a bad line"):
        write_fields(tmp_path / f"u.{suffix}", LAYOUT, blocks())
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked(cli, model, log, tmp_path):
    for name, other in (("u.xdmf", "u.h5"), ("u.vtu", "u_000007.vtu")):
        (tmp_path / other).write_text("mine")
        outcome = cli("predict", model, log, "-o", tmp_path / name)
        assert (outcome.status, (tmp_path / other).read_text()) == (2, "mine")
        assert f"{other}: already exists" in outcome.err
    assert "also an input" in cli("predict", model, log, "-o", log, "--force").err
    assert "must end in" in cli("predict", model, log, "-o", tmp_path / "u.png").err


def test_standard_input_is_answered_row_by_row_without_heavy_imports(model, log):
    command = [sys.executable, "-X", "importtime", "-m", "cvxrecover", "predict", model, "-"]
    header, *rows = log.read_text().splitlines()
    with (
        open(log.with_name("errors"), "w") as errors,
        subprocess.Popen(command, stdin=-1, stdout=-1, stderr=errors, text=True) as process,
    ):
        print(header, file=process.stdin)
        for row, time, state in zip(rows, TIMES, STATES, strict=True):
            print(row, file=process.stdin, flush=True)
            stamp, *values = process.stdout.readline().split(",")
            assert stamp == time
            close(np.array(values, float), state)
    imported = {
        line.split("|")[-1].strip() for line in log.with_name("errors").read_text().splitlines()
    }
    assert process.returncode == 0
    assert "numpy" in imported and not imported & {"cvxpy", "sklearn", "matplotlib"}


def test_info_on_each_kind_of_file(cli, model, log, tmp_path):
    def info(*arguments):
        assert cli("info", *arguments).status == 0
        return json.loads(cli("info", *arguments, "--json").out)

    assert info(model)["layout"]["fields"]["p"]["location"] == "cell"
    table = info(log)
    assert (table["rows"], table["time_column"], list(table["columns"])) == (3, "time", [*"cadb"])
    cli("predict", model, log, "-o", tmp_path / "u.xdmf")
    assert "--field" in info(tmp_path / "u.xdmf")["to_read_it"]
    close(info(tmp_path / "u.xdmf", "--field", "p")["fields"]["p"]["max"], STATES[:, 12:].max())
    meshio.Mesh(POINTS, {"triangle": CELLS["triangle"][:1]}).write(tmp_path / "a.msh", "gmsh22")
    assert info(tmp_path / "a.msh")["cells"] == {"triangle": 1}
    assert cli("info", tmp_path / "absent.nc").status == 2


def test_info_does_not_let_a_name_steer_the_terminal(cli, tmp_path):
    (tmp_path / "log.csv").write_text("\x1b[2Ja,b\n1,2\n")
    outcome = cli("info", tmp_path / "log.csv")
    assert "\\x1b[2Ja" in outcome.out and "\x1b" not in outcome.out
