"""Files that other people's tools wrote, against the values listed with them."""

import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.io.matrices import read_matrix
from cvxrecover.io.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")


@pytest.mark.parametrize(
    ("name", "field", "shape", "place", "value"),
    [
        ("vtk/ogs_square", "D1_left_bottom_N1_right", (2, 121), -1, 1.6753144833236986),
        ("vtk/ogs_tunnel_boundary", "temperature", (2, 76), (-1, 5), 349.3636332764044),
        ("vtk/wavy_vtu_series", "z", (15, 6400), (-1, 5), 0.29784331120637825),
        ("vtk/wavy_vtu_series/ts", "z", (15, 6400), (-1, 5), 0.29784331120637825),
        ("vtk/openfoam_legacy", "p", (1, 882), (0, 5), 0.75),
        ("vtk/openfoam_legacy", "cell:p", (1, 400), (0, 5), 0.725),
        ("xdmf/dolfinx", None, (51, 2601), -1, 0.04428066347603506),
        ("xdmf/meshio", "phi", (5, 4), (-1, 3), 1),
        ("xdmf/meshio", "a", (5, 2), (-1, 1), 4.2),
        ("xdmf/dolfin_legacy", None, (5, 729), (-1, 5), 4),
        ("mat/burgers_shock.mat", None, (100, 256), (50, 64), 0.5949461680698681),
        ("mat/partial_v7.mat", "var1", (128, 128), (0, 1), 0.5171483110936779),
        ("mat/partial_v7.3.mat", "var1", (128, 128), (0, 1), 0.5171483110936779),
        ("netcdf/ostia_monthly.nc", None, (54, 18 * 432 - 2055), ..., 304.35043),
    ],
)
def test_snapshots(shared, name, field, shape, place, value):
    values = cr.read_snapshots(shared / "formats" / name, field).values
    assert values.shape == shape
    assert values[place].max() == pytest.approx(value, rel=1e-7)


def test_a_temperature_called_t_with_a_missing_step(shared):
    found = cr.read_snapshots(shared / "formats/netcdf/Tstorm.cdf")
    assert found.values.shape == (63, 33 * 36 - 224)
    whole = found.layout.fields[0].unmask(found.layout.split(found.values[0])["t"])
    assert whole.reshape(33, 36)[9, 20] == pytest.approx(283.65167)


@pytest.mark.parametrize(
    ("name", "points", "cells"),
    [
        ("square", 109, {"triangle": 184}),
        ("beams", 289, {"tetra": 851}),
        ("annulus", 60, {"triangle": 98}),
        ("mixedtriquad", 56, {"triangle": 16, "quad": 36}),
        ("cylinder_stokes", 171, {"triangle": 293}),
    ],
)
def test_gmsh(shared, name, points, cells):
    mesh = read_mesh(shared / f"formats/gmsh/{name}.msh")
    assert (mesh.count(), {kind: len(block) for kind, block in mesh.cells.items()}) == (
        points,
        cells,
    )


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_sparse_matlab(shared, version):
    matrix = read_matrix(shared / f"formats/mat/sparse_v{version}.mat:sparse_random")
    assert (matrix[0, 1], matrix[1, 0]) == (6, 8)


@pytest.mark.parametrize(
    ("name", "column", "rows", "first", "gaps"),
    [
        ("campbell_scientific_tao5.dat", "AirTC_Avg", 1272, -2.042, 0),
        ("campbell_scientific_tao5.dat", "PAR_Den_Avg", 1272, 0.031, 738),
        ("RADOMEH_HACKATON_22113006.txt", "t", 707, 280.55, 0),
        ("iButton.csv", "Value", 2048, 11.25, 0),
        ("short.lvm", "Response (Trigger)", 10, 1.204792, 0),
    ],
)
def test_loggers(shared, name, column, rows, first, gaps):
    named = cr.read_readings(shared / "formats/logger" / name, [column]).values[:, 0]
    assert (len(named), named[0], np.isnan(named).sum()) == (rows, first, gaps)
    everything = cr.read_readings(shared / "formats/logger" / name)
    np.testing.assert_array_equal(everything.values[:, everything.names.index(column)], named)
    assert not (np.abs(everything.values) == 7999).any()


@pytest.mark.parametrize("name", ["elastic_block", "navier_stokes", "sea_ice", "molene_stations"])
def test_public_sets(shared, name):
    file = shared / "data" / name / "snapshots.npz"
    found, stored = cr.read_snapshots(file), np.load(file)
    np.testing.assert_array_equal(found.values, stored["snapshots"])
    assert found.layout.product("l2").shape[0] == found.layout.size
    sensor = cr.sensors_at(found.layout, stored["points"][-1], field=found.layout.fields[-1].name)
    assert sensor.indices.tolist() == [found.layout.size - 1]
