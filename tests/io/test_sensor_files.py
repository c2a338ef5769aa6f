import numpy as np
import pytest
import scipy.io
from scipy import sparse

import cvxrecover as cr
from cvxrecover.geometry.axis import Axis
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.io.matrices import read_matrix
from cvxrecover.io.sensor_table import read_sensors, write_sensors

GRID = Grid((Axis("y", np.arange(3)), Axis("x", np.arange(4))))
SCALAR = Layout.of(GRID)
SEVERAL = Layout((Field("v", 12, 2), Field("p", 12)), GRID)


def read(tmp_path, text, layout=SCALAR):
    (tmp_path / "sensors.csv").write_text(text, "utf-8")
    return read_sensors(tmp_path / "sensors.csv", layout)


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\na,1,2\nb,3,0\n",
        "Rig 7\n\nY [m];Owner;X [m];Sensor\nm;;m;\n2,0;me;1,0;a\n;;;\n0;;3;b\n",
        "name,lat,lon\na,2,1\nb,0,3\n",
        "name,index,x,y\na,9,,\nb,,3,0\n",
        "name\tindex\n# first\na\t9\nb\t3.0\n",
    ],
)
def test_tables(tmp_path, text):
    sensors = read(tmp_path, text)
    assert (sensors.names, sensors.indices.tolist()) == (("a", "b"), [9, 3])
    assert sensors.positions.tolist() == [[1, 2], [3, 0]]


@pytest.mark.parametrize("text", ["9\n3\n", "9,3\n", "1 2\n3 0\n"])
def test_bare_numbers_are_indices_or_positions(tmp_path, text):
    assert read(tmp_path, text).indices.tolist() == [9, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\na,1,2\nb,9,0\n", "'b' at .* outside"),
        ("name,x,y\na,1,2\nb,,\nc,0,0\n", "line 3: the sensor 'b' has no index"),
        ("name,x,y\na,1,2\nb,1,\n", "line 3: the sensor 'b' has no y"),
        ("name,index\na,12\n", "from 0 to 11"),
        ("name,index\na,1\na,2\n", "used 2 times"),
        ("name,index,x,y\na,0,1,2\n", "not at its coordinates"),
        ("name,index,noise\na,0,0.1\nb,1,\n", "noise of 'b'"),
        ("name,place\na,1\n", "needs the columns"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(cr.InputError, match=rf"sensors\.csv: .*{message}"):
        read(tmp_path, text)


def test_a_misspelt_column_is_pointed_out(tmp_path):
    with pytest.warns(cr.RecoveryWarning, match="'widht' is ignored"):
        read(tmp_path, "name,x,y,widht\na,1,2,0.1\n")


def test_written_sensors_come_back_and_names_stay_text(tmp_path):
    kinds = {"width": [0, 0.5, 0], "field": ["v", "v", "p"], "component": [1, 0, None]}
    names = ("=1+1", "Ø, 2", "@c")
    sensors = cr.sensors_at(
        SEVERAL, [[1, 2], [0.5, 1], [1.125, 0.3]], names=names, noise=0.1, **kinds
    )
    write_sensors(tmp_path / "out.csv", sensors, SEVERAL, **kinds)
    again = read_sensors(tmp_path / "out.csv", SEVERAL)
    assert (again.names, again.noise.tolist()) == (names, [0.1] * 3)
    assert abs(again.matrix - sensors.matrix).max() < 1e-15
    assert "\n'=1+1," in (tmp_path / "out.csv").read_text("utf-8")


def test_sensors_that_a_table_cannot_describe_are_not_written(tmp_path):
    with pytest.raises(cr.InputError, match="cannot describe"):
        write_sensors(tmp_path / "out.csv", cr.sensors_at(GRID, [[1, 1]], width=1), GRID)
    assert not list(tmp_path.iterdir())


def test_matrices_in_each_format(tmp_path):
    matrix = sparse.coo_array(np.random.default_rng(0).normal(size=(3, 12)).clip(0))
    sparse.save_npz(tmp_path / "m.npz", matrix.tocsr())
    scipy.io.mmwrite(tmp_path / "m.mtx", matrix)
    scipy.io.savemat(tmp_path / "m.mat", {"L": matrix.tocsc(), "K": np.eye(2)})
    np.savetxt(tmp_path / "m.csv", matrix.toarray(), delimiter=",")
    for name in ("m.npz", "m.mtx", "m.mat:L", "m.csv"):
        assert abs(read_sensors(tmp_path / name, GRID).matrix - matrix).max() < 1e-15
    with pytest.raises(cr.InputError, match=r"m\.mat:NAME, from L, K"):
        read_matrix(tmp_path / "m.mat")
