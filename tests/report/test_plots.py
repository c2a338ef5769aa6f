"""Plots are judged by their pixels: the colour at a place must be that of the value there."""

import itertools

import numpy as np
import pytest
from matplotlib import colormaps, pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import cvxrecover as cr
from cvxrecover.geometry.axis import Axis
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.layout import Field, Layout
from cvxrecover.report.scene import Scene
from cvxrecover.report.simplices import visible_simplices

TICKS = np.linspace(0, 1, 11)
SQUARE = Grid((Axis("y", TICKS), Axis("x", TICKS)))
QUADS = SQUARE.as_mesh()
TRIANGLES = cr.Mesh(QUADS.points, Delaunay(QUADS.points).simplices)
CUBE = Grid(tuple(Axis(name, np.linspace(0, 1, 5)) for name in "zyx"))


@pytest.fixture
def ax():
    figure = Figure((5, 4))
    FigureCanvasAgg(figure)
    return figure.subplots()


def pixel(ax, place):
    ax.figure.canvas.draw()
    x, y = ax.transData.transform(place)
    return np.asarray(ax.figure.canvas.buffer_rgba())[-1 - int(y), int(x), :3] / 255


def value_at(ax, place):
    """The number from 0 to 1 that the colour there stands for, however it is shaded."""
    colours, seen = colormaps["viridis"](np.linspace(0, 1, 256))[:, :3], pixel(ax, place)
    return (colours @ seen / np.linalg.norm(colours, axis=1)).argmax() / 255


def ramp(places):
    return 0.7 * places[..., 0] + 0.3 * places[..., 1]


def quadratic_square():
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)]
    return cr.Mesh(np.array(points), {"quad8": [range(8)]})


@pytest.mark.parametrize(
    "geometry",
    [
        TRIANGLES,
        QUADS,
        quadratic_square(),
        cr.Mesh(QUADS.points),
        cr.Mesh(np.column_stack([QUADS.points, np.full(121, 5.0)]), QUADS.cells),
        SQUARE,
        Grid((Axis("x", TICKS, role="x"), Axis("y", TICKS[::-1], role="y"))),
        Grid(
            SQUARE.axes,
            curved=tuple(Axis(n, v) for n, v in zip("xy", np.meshgrid(TICKS, TICKS), strict=True)),
        ),
    ],
    ids=["triangles", "quads", "quad8", "cloud", "raised", "grid", "turned grid", "curved grid"],
)
def test_colours_stand_for_the_values_at_their_places(ax, geometry):
    assert cr.plot_field(geometry, ramp(geometry.sites()), ax) is ax
    for place in np.array([(0.1, 0.8), (0.8, 0.1), (0.5, 0.6)]):
        assert value_at(ax, place) == pytest.approx(ramp(place), abs=0.03)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")


def test_cell_data_follows_the_order_of_the_file(ax):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (2, 1)]
    cells = {"triangle": [[1, 4, 5], [1, 5, 2]], "quad": [[0, 1, 2, 3]]}
    mesh = cr.Mesh(np.array(points), cells, np.array([2, 0, 1]))
    cr.plot_field(mesh, [0.0, 0.4, 1.0], ax)
    found = [value_at(ax, place) for place in [(1.2, 0.8), (0.3, 0.6), (1.8, 0.2)]]
    assert found == pytest.approx([0, 0.4, 1], abs=0.02)


@pytest.mark.parametrize("geometry", [SQUARE, QUADS])
def test_masked_sites_stay_blank(ax, geometry):
    mask = geometry.sites()[:, 0] > 0.55
    layout = Layout((Field("t", int((~mask).sum()), mask=mask),), geometry)
    cr.plot_field(layout, ramp(layout.coordinates()), ax, limits=(0, 1), colorbar=False)
    ax.set_xlim(0, 1)
    assert pixel(ax, (0.8, 0.5)) == pytest.approx(1)
    assert value_at(ax, (0.2, 0.5)) == pytest.approx(0.29, abs=0.02)


def test_a_vector_field_shows_its_length_or_a_component(ax):
    layout = Layout((Field("p", 121), Field("v", 121, 2)), QUADS)
    values = np.r_[np.zeros(121), np.tile([0.3, 0.4], 121)]
    for component, expected in ((None, 0.5), (0, 0.3), (1, 0.4)):
        cr.plot_field(layout, values, ax, field="v", component=component, limits=(0, 1))
        assert value_at(ax, (0.43, 0.47)) == pytest.approx(expected, abs=0.02)


def test_a_grid_across_the_date_line_stays_in_one_piece(ax):
    east = Axis("lon", [160, 170, -180, -170, -160], role="longitude")
    grid = Grid((Axis("lat", [0, 10, 20], role="latitude"), east))
    cr.plot_field(grid, np.tile(np.linspace(0, 1, 5), 3), ax)
    cr.plot_sensors(cr.sensors_at(grid, [[-170, 0]]), grid, ax)
    assert ax.get_xlim() == pytest.approx((155, 205))
    assert value_at(ax, (190, 15)) == pytest.approx(0.75, abs=0.02)
    assert ax.collections[-1].get_offsets().tolist() == [[190, 0]]


def solids():
    hexahedra = CUBE.as_mesh()
    nodes = hexahedra.cells["hexahedron"]
    wedges = np.vstack([nodes[:, [0, 1, 2, 4, 5, 6]], nodes[:, [0, 2, 3, 4, 6, 7]]])
    paths = [(1, 2), (1, 5), (3, 2), (3, 7), (4, 5), (4, 7)]
    tetrahedra = np.vstack([nodes[:, [0, a, b, 6]] for a, b in paths])
    others = ({"wedge": wedges}, {"tetra": tetrahedra})
    return [CUBE, hexahedra, *(cr.Mesh(hexahedra.points, cells) for cells in others)]


@pytest.mark.parametrize("solid", solids())
def test_a_solid_shows_its_surface_and_through_the_cut_its_inside(ax, solid):
    scene, values = Scene.of(solid), ramp(solid.sites())
    for cut in (False, True):  # cutting a corner from a cube leaves its area as it was
        corners = visible_simplices(scene, values, "point", cut)[0]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        assert np.linalg.norm(normals, axis=1).sum() / 2 == pytest.approx(6)
    cr.plot_field(solid, values, ax)
    for place in np.array([(0.2, 0, 0.3), (1, 0.8, 0.3), (0.2, 0.8, 1), (0.7, 0.3, 0.5)]):
        assert value_at(ax, scene.project(place)[:2]) == pytest.approx(ramp(place), abs=0.04)


def test_a_line_is_drawn_in_order_and_bare_values_by_index(ax):
    cr.plot_field(cr.Mesh(np.array([0.5, 0.0, 1.0])), [2, 1, 3], ax, label="a", lw=3)
    cr.plot_field(None, [4, 5], ax)
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[0, 1], [0.5, 2], [1, 3]],
        [[0, 4], [1, 5]],
    ]
    assert ax.lines[0].get_linewidth() == 3


def test_sensors_without_positions_lie_amid_what_they_read(ax):
    matrix = np.zeros((2, 121))
    matrix[0, 12], matrix[1, [0, 120]] = 1, (1, -1)
    cr.plot_sensors(matrix, TRIANGLES, ax, color="k")
    assert np.allclose(ax.collections[-1].get_offsets(), [[0.1, 0.1], [0.5, 0.5]])
    assert [text.get_text() for text in ax.texts] == ["s1", "s2"]


@pytest.mark.parametrize("geometry", [None, "line", "square", "cube"])
def test_names_are_not_mathematics(ax, geometry):
    name, shape = r"$\nonsense_$", {"line": [8], "square": [2, 4], "cube": [2, 2, 2]}.get(geometry)
    grid = shape and Grid(tuple(Axis(name, np.arange(n), name) for n in shape))
    layout = Layout((Field(name, 8, units=name),), grid, (name,) * 8)
    cr.plot_field(layout, np.arange(8), ax, title=name)
    cr.plot_sensors(cr.Sensors.at_indices([1], 8, names=[name]), layout, ax)
    ax.figure.canvas.draw()  # which fails on that name as a formula
    assert ax.get_title() == ax.texts[-1].get_text() == name


@pytest.mark.parametrize("value", [0.0, 1e9, np.nan])
def test_constant_and_empty_fields_are_drawn(ax, value):
    for geometry in (TRIANGLES, SQUARE, CUBE):
        cr.plot_field(geometry, np.full(geometry.count(), value), ax)
    ax.figure.canvas.draw()
    assert len(ax.child_axes) == 3


def test_decay_and_history_show_their_numbers():
    rng = np.random.default_rng(0)
    solution = cr.solve_minimax(rng.normal(size=(30, 2)), rng.normal(size=(30, 3)), "newton")
    history, decay = cr.plot_history(solution), cr.plot_decay([1, 0.1, 0.01, 1e-17])
    pyplot.close("all")
    assert [line.get_ydata()[-1] for line in history.lines] == [solution.upper, solution.lower]
    assert all(a >= b for a, b in itertools.pairwise(history.lines[0].get_ydata()))
    assert decay.lines[0].get_ydata().tolist() == [1, 0.1, 0.01]
    assert decay.get_yscale() == history.get_yscale() == "log"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda ax: cr.plot_field(QUADS, np.ones((2, 121)), ax), "one field"),
        (lambda ax: cr.plot_field(QUADS, np.ones(7), ax), "does not fit"),
        (lambda ax: cr.plot_field(QUADS, np.ones(121), ax, field="p"), "no field 'p'"),
        (lambda ax: cr.plot_field(QUADS, np.ones(242), ax, component=2), "components 0 to 1"),
        (lambda ax: cr.plot_sensors([1, 2], None, ax), "give the layout"),
        (lambda ax: cr.plot_history([1, 2], ax), "solve_minimax"),
    ],
)
def test_mistakes_are_named(ax, call, words):
    with pytest.raises(cr.InputError, match=words):
        call(ax)
