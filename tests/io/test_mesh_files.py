import json
import locale
import sys

import meshio
import numpy as np
import pytest

import cvxrecover as cr
from cvxrecover.io.meshes import read_mesh

pv = pytest.importorskip("pyvista")
xr = pytest.importorskip("xarray")

POINTS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (2, 0, 0), (-1, 0, 0)], float)


@pytest.fixture(autouse=True)
def own_locale():
    """Some versions of VTK change the locale as they write."""
    before = locale.setlocale(locale.LC_ALL)
    yield before
    locale.setlocale(locale.LC_ALL, before)


def block(step=0):
    grid = pv.ImageData(dimensions=(5, 3, 2), spacing=(0.5, 1, 1))
    grid.point_data["u"] = grid.points @ [1, 10, 100] + step
    grid.point_data["v"] = grid.points * 1.0
    grid.cell_data["c"] = grid.cell_centers().points[:, 0]
    return grid


def write_collection(path, entries):
    lines = [f'<DataSet timestep="{t}" part="{part}" file="{name}"/>' for t, part, name in entries]
    path.write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")


def check_block(found):
    assert found.layout.size == 30 + 90 + 8
    assert found.layout.product("l2").sum() == pytest.approx(4 * 5)
    sensors = cr.sensors_at(found.layout, [[1.1, 0.3, 0.5]] * 3, None, [*"uvc"], [None, 1, None])
    np.testing.assert_allclose(sensors.measure(found.values)[0], [54.1, 0.3, 1.25])


@pytest.mark.parametrize("suffix", ["vti", "vtr", "vts", "vtu", "vtk"])
def test_each_kind_of_vtk_grid(tmp_path, suffix):
    cast = {"vtr": "rectilinear", "vts": "structured", "vtu": "unstructured"}.get(suffix)
    (getattr(block(), f"cast_to_{cast}_grid")() if cast else block()).save(tmp_path / f"a.{suffix}")
    check_block(cr.read_snapshots(tmp_path / f"a.{suffix}", "u,v,c"))


def test_pieces_are_joined_without_their_ghosts(tmp_path):
    for part, columns in enumerate([(0, 1, 2), (2, 3)]):
        piece = block().extract_cells([i + 4 * j for j in (0, 1) for i in columns])
        ghost = (piece["c"] > 1) & (part == 0)
        piece.cell_data["vtkGhostType"] = ghost.astype(np.uint8)
        piece.save(tmp_path / f"p{part}.vtu")
    sources = '<Piece Source="p0.vtu"/><Piece Source="p1.vtu"/>'
    (tmp_path / "a.pvtu").write_text(
        f"<VTKFile><PUnstructuredGrid>{sources}</PUnstructuredGrid></VTKFile>"
    )
    write_collection(tmp_path / "a.pvd", [(0, 0, "p0.vtu"), (0, 1, "p1.vtu")])
    for name in ("a.pvtu", "a.pvd"):
        check_block(cr.read_snapshots(tmp_path / name, ["u", "v", "c"]))


def test_every_way_of_listing_a_series(tmp_path):
    steps = [1, 2, 10]
    (tmp_path / "out").mkdir()
    for step in steps:
        block(step).save(tmp_path / f"out/s_{step}.vti")
    write_collection(tmp_path / "a.pvd", [(t, 0, f"out/s_{t}.vti") for t in steps[::-1]])
    write_collection(tmp_path / "untimed.pvd", [(0, 0, f"out/s_{t}.vti") for t in steps])
    files = [{"name": f"out/s_{t}.vti", "time": t} for t in steps]
    (tmp_path / "a.vti.series").write_text(json.dumps({"files": files}))
    for name in ("a.pvd", "untimed.pvd", "a.vti.series", "out", "out/s_*.vti"):
        assert cr.read_snapshots(tmp_path / name, "u").values[:, 0].tolist() == steps
    (tmp_path / "out/s_2.vti").unlink()
    with pytest.raises(cr.InputError, match=r"lists out/s_2\.vti"):
        cr.read_snapshots(tmp_path / "a.pvd", "u")


def test_a_changed_or_damaged_step_is_named(tmp_path):
    block().save(tmp_path / "s0.vti")
    block().translate((1, 0, 0)).save(tmp_path / "s1.vti")
    with pytest.warns(cr.RecoveryWarning, match="points move"):
        cr.read_snapshots(tmp_path, "u")
    block().extract_subset((0, 2, 0, 2, 0, 1)).save(tmp_path / "s1.vti")
    with pytest.raises(cr.InputError, match=r"s1\.vti has another mesh"):
        cr.read_snapshots(tmp_path, "u")
    (tmp_path / "s1.vti").write_bytes((tmp_path / "s0.vti").read_bytes()[:-200])
    with pytest.raises(cr.InputError, match=r"s1\.vti: cannot be read"):
        cr.read_snapshots(tmp_path, "u")


@pytest.mark.parametrize(
    ("name", "options"), [("a.vtu", {}), ("a.xdmf", {}), ("a.xdmf", {"data_format": "XML"})]
)
def test_cell_data_keeps_the_order_of_interleaved_kinds(tmp_path, name, options):
    cells = [("triangle", [[1, 4, 2]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[5, 0, 3]])]
    meshio.Mesh(POINTS, cells, cell_data={"c": [[7.0], [8.0], [9.0]]}).write(
        tmp_path / name, **options
    )
    found = cr.read_snapshots(tmp_path / name)
    assert found.values.tolist() == [[7, 8, 9]]
    np.testing.assert_allclose(found.layout.product("l2"), [0.5, 1, 0.5])
    assert cr.sensors_at(found.layout, [[0.5, 0.5], [-0.2, 0.1]]).indices.tolist() == [1, 2]


def test_an_xdmf_series_from_meshio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS[:4], [("quad", [[0, 1, 2, 3]])])
        for time in (0.5, 2.0):
            writer.write_data(time, point_data={"v": POINTS[:4] * time})
    found = cr.read_snapshots("a.xdmf")
    assert found.times.tolist() == [0.5, 2]
    np.testing.assert_array_equal(found.layout.split(found.values)["v"][1], 2 * POINTS[:4])
    (tmp_path / "a.h5").unlink()
    with pytest.raises(cr.InputError, match=r"a\.h5, which is not beside it"):
        cr.read_snapshots("a.xdmf")


def test_a_structured_xdmf_grid_agrees_with_vtk(tmp_path):
    np.arange(24, dtype=">f8").tofile(tmp_path / "u.bin")
    (tmp_path / "a.xdmf").write_text(
        """<Xdmf Version="2.0"><Domain><Grid Name="g"><Time Value="0"/>
        <Topology TopologyType="3DCoRectMesh" Dimensions="2 3 4"/>
        <Geometry GeometryType="ORIGIN_DXDYDZ"><DataItem Dimensions="3">1 2 3</DataItem>
        <DataItem Dimensions="3">4 5 6</DataItem></Geometry><Attribute Name="u" Center="Node">
        <DataItem Dimensions="2 3 4" Format="Binary" Endian="Big" Precision="8">u.bin</DataItem>
        </Attribute></Grid></Domain></Xdmf>"""
    )
    found = cr.read_snapshots(tmp_path / "a.xdmf")
    assert found.values[0].tolist() == list(range(24))
    np.testing.assert_array_equal(found.layout.coordinates(), pv.read(tmp_path / "a.xdmf").points)


@pytest.mark.dolfinx
def test_what_dolfinx_writes(tmp_path):
    from mpi4py import MPI  # isort: skip
    from dolfinx import fem, io, mesh

    domain = mesh.create_unit_square(MPI.COMM_SELF, 3, 3, mesh.CellType.quadrilateral)
    u, p = (fem.Function(fem.functionspace(domain, ("P", 1)), name=name) for name in "up")
    with (
        io.XDMFFile(domain.comm, tmp_path / "a.xdmf", "w") as xdmf,
        io.VTKFile(domain.comm, tmp_path / "a.pvd", "w") as vtk,
    ):
        xdmf.write_mesh(domain)
        for time in (1.0, 2.0):
            u.interpolate(lambda x, time=time: time * x[0] * x[1])
            p.x.array[:] = -time
            for file, function in ((xdmf, u), (xdmf, p), (vtk, u), (vtk, p)):
                file.write_function(function, time)
    for name in ("a.xdmf", "a.pvd"):
        found = cr.read_snapshots(tmp_path / name, "u,p")
        readings = cr.sensors_at(found.layout, [[0.4, 0.5]] * 2, field=["u", "p"]).measure(
            found.values
        )
        np.testing.assert_allclose(readings, [[0.2, -1], [0.4, -2]])


def test_gmsh_boundaries_are_not_cells(tmp_path):
    cells = [("line", [[0, 1]]), ("quad", [[0, 1, 2, 3]]), ("quad", [[0, 1, 2, 3]])]
    meshio.Mesh(POINTS[:4], cells).write(tmp_path / "a.msh", "gmsh22")
    assert repr(read_mesh(tmp_path / "a.msh")) == "Mesh(4 points in 2-D, 1 quad)"


def ocean():
    values = 280 + np.arange(4 * 3 * 5).reshape(4, 3, 5) / 4
    values[:, 0, 1] = values[2] = np.nan
    days = np.datetime64("2020-01-01", "ns") + np.arange(4) * np.timedelta64(1, "D")
    axes = {"time": days, "lat": [60.0, 30.0, 0.0], "lon": np.arange(5) * 10.0}
    return xr.Dataset({"sst": (("time", "lat", "lon"), values, {"units": "K"})}, axes)


@pytest.mark.parametrize("way", ["packed", "classic", "time last", "two files"])
def test_netcdf_masks_packing_and_missing_steps(tmp_path, way):
    data = ocean()
    if way == "packed":
        packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 280, "_FillValue": -1}
        data.to_netcdf(tmp_path / "a.nc", encoding={"sst": packing})
    elif way == "two files":
        data.isel(time=[0, 1]).to_netcdf(tmp_path / "a9.nc")
        data.isel(time=[2, 3]).to_netcdf(tmp_path / "a10.nc")
    else:
        turned = data.transpose(..., "time") if way == "time last" else data
        turned.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    with pytest.warns(cr.RecoveryWarning, match="1 of 4 steps.*: 2"):
        found = cr.read_snapshots(tmp_path / "a*.nc")
    kept = data.sst[[0, 1, 3]]
    np.testing.assert_array_equal(found.values, np.delete(kept.values.reshape(3, -1), 1, 1))
    np.testing.assert_array_equal(found.times, kept.time)
    weights = found.layout.product("l2")
    assert weights[0] / weights[-1] == pytest.approx(np.cos(np.radians(60)))
    reading = cr.sensors_at(found.layout, [24, 10]).measure(found.values)[:, 0]
    between = kept.sel(lon=[20, 30], lat=[0, 30]).values
    np.testing.assert_allclose(reading, between @ [0.6, 0.4] @ [2 / 3, 1 / 3])


def test_each_netcdf_file_of_a_series_has_its_own_order_of_axes(tmp_path):
    values = np.arange(54.0).reshape(6, 3, 3)
    data = xr.Dataset({"u": (("time", "y", "x"), values)})
    data.isel(time=[0, 1, 2]).to_netcdf(tmp_path / "a.nc")
    data.isel(time=[3, 4, 5]).transpose(..., "time").to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(cr.read_snapshots(tmp_path).values, values.reshape(6, 9))


def test_stations_and_curvilinear_grids(tmp_path):
    values = np.arange(24.0).reshape(2, 3, 4)
    j, i = np.mgrid[:3, :4]
    places = {"lon": (("j", "i"), 10.0 + i + 0.2 * j), "lat": (("j", "i"), 1.0 * j)}
    curved = xr.Dataset({"t2": (("time", "j", "i"), values)}, places)
    curved.to_netcdf(tmp_path / "curved.nc")
    curved.stack(station=("j", "i"), create_index=False).to_netcdf(tmp_path / "stations.nc")
    for name, area in (("curved.nc", 12), ("stations.nc", 6)):
        found = cr.read_snapshots(tmp_path / name)
        assert cr.sensors_at(found.layout, [12.2, 1]).measure(found.values).tolist() == [[6], [18]]
        assert found.layout.product("l2").sum() == pytest.approx(area, rel=1e-3)


def test_a_classic_netcdf_file_that_was_cut_is_refused(tmp_path):
    xr.Dataset({"u": (("time", "x"), np.ones((50, 50)))}).to_netcdf(
        tmp_path / "a.nc", format="NETCDF3_64BIT"
    )
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:9000])
    with pytest.raises(cr.InputError, match="cut short"):
        cr.read_snapshots(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.vtu", "pyvista", "vtk"), ("a.nc", "netCDF4", "netcdf")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).write_text("anything")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cr.InputError, match=rf"pip install 'cvxrecover\[{extra}\]'"):
        cr.read_snapshots(tmp_path / name)


def test_wedges_are_written_the_way_up_that_they_were_read(tmp_path):
    from cvxrecover.io.contents import Block
    from cvxrecover.io.formats.vtk.writer import write_vtu

    corners = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))], float)
    wedge = pv.UnstructuredGrid({pv.CellType.WEDGE: np.arange(6)[None]}, corners)
    wedge.point_data["u"] = np.arange(6.0)
    wedge.save(tmp_path / "in.vtu")
    data = cr.read_snapshots(tmp_path / "in.vtu")
    write_vtu(tmp_path / "out.vtu", data.layout, [Block(data.values)])
    before, after = (pv.read(tmp_path / name) for name in ("in.vtu", "out.vtu"))
    assert after.cell_connectivity.tolist() == before.cell_connectivity.tolist()


def test_reading_a_legacy_file_keeps_the_locale(tmp_path, own_locale):
    block().save(tmp_path / "a.vtk")
    locale.setlocale(locale.LC_ALL, own_locale)
    cr.read_snapshots(tmp_path / "a.vtk", "u")
    assert locale.setlocale(locale.LC_ALL) == own_locale
