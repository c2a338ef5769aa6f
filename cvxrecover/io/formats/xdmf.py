"""XDMF time series. The XML is read here: meshio reads neither DOLFINx's nor structured grids."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.grid import Axis, Grid
from cvxrecover.geometry.mesh import CELL_KINDS, Mesh
from cvxrecover.io.contents import Contents, Hints, Variable
from cvxrecover.io.files import reading, require_memory
from cvxrecover.io.formats.series import (
    Key,
    Piece,
    field_names,
    from_connectivity,
    merge,
    series_variable,
)

# Each kind's name in XDMF, and its code in a mixed topology.
TOPOLOGIES = {
    "vertex": ("Polyvertex", 1),
    "line": ("Polyline", 2),
    "triangle": ("Triangle", 4),
    "quad": ("Quadrilateral", 5),
    "tetra": ("Tetrahedron", 6),
    "pyramid": ("Pyramid", 7),
    "wedge": ("Wedge", 8),
    "hexahedron": ("Hexahedron", 9),
    "line3": ("Edge_3", 34),
    "quad9": ("Quadrilateral_9", 35),
    "triangle6": ("Triangle_6", 36),
    "quad8": ("Quadrilateral_8", 37),
    "tetra10": ("Tetrahedron_10", 38),
    "wedge15": ("Wedge_15", 40),
    "wedge18": ("Wedge_18", 41),
    "hexahedron20": ("Hexahedron_20", 48),
    "hexahedron27": ("Hexahedron_27", 50),
}
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
Step = tuple[float | None, list[Piece]]


def xdmf_contents(files: list[Path]) -> Contents:
    series: dict[Key, list[Step]] = {}
    everything: list[Step] = []
    for file in files:
        with reading(file, "XDMF"):
            everything += _Document(file).steps()
    for time, pieces in everything:
        for key in dict.fromkeys(key for piece in pieces for key in piece.data):
            series.setdefault(key, []).append((time, pieces))
    if not everything:
        raise InputError("holds no grid")
    keys = field_names(list(series))

    def open_variable(name: str, hints: Hints) -> Variable:
        times, steps = zip(*series[keys[name]], strict=True)
        # Fresh pieces, so that the meshes read for checking are not all kept.
        loaders = [partial(_copies, pieces) for pieces in steps]
        labels = [f"step {step}" for step in range(len(steps))]
        known = None if None in times else np.array(times)
        return series_variable(name, keys[name], loaders, known, labels)

    shapes = {name: f"{len(series[key])} steps, {key[0]} data" for name, key in keys.items()}
    longest = max(map(len, series.values()), default=0)
    likely = tuple(
        n for n, key in keys.items() if n == key[1] and (len(series[key]) > 1 or longest == 1)
    )
    return Contents("XDMF", shapes, open_variable, likely, merge(everything[0][1])[0])


def _copies(pieces: list[Piece]) -> list[Piece]:
    return [Piece(p.make_mesh, p.data, p.ghosts, p.source) for p in pieces]


def _kind(element: Element, default: str = "") -> str:
    """The element's type, which XDMF lets be called Type or, say, GridType."""
    prefix = "Item" if element.tag == "DataItem" else element.tag
    return element.get(f"{prefix}Type", element.get("Type", default)).casefold()


class _Document:
    def __init__(self, path: Path) -> None:
        self.path, self.root = path, ElementTree.parse(path).getroot()
        self._found: dict[str, list[Element]] = {}

    def steps(self) -> list[Step]:
        return [step for grid in self.root.findall("Domain/Grid") for step in self._steps(grid)]

    def _steps(self, grid: Element) -> Iterator[Step]:
        clock = grid.find("Time")
        time = (
            float(clock.attrib["Value"]) if clock is not None and "Value" in clock.attrib else None
        )
        if _kind(grid, "uniform") not in ("collection", "tree"):
            yield time, [self._piece(grid)]
            return
        inner = [step for child in self._children(grid, "Grid") for step in self._steps(child)]
        if grid.get("CollectionType", "").casefold() != "temporal":
            times = dict.fromkeys(when for when, _ in inner)
            for when in times:
                pieces = [piece for other, part in inner if other == when for piece in part]
                yield time if when is None else when, pieces
            return
        listed: list[float | None] = [when for when, _ in inner]
        if clock is not None and (item := clock.find("DataItem")) is not None:
            values = self._array(item).ravel()
            regular = _kind(clock) == "hyperslab"
            listed = (values[0] + values[1] * np.arange(len(inner)) if regular else values).tolist()
        yield from zip(listed, (pieces for _, pieces in inner), strict=False)

    def _at(self, path: str) -> list[Element]:
        """The elements at an XPath, as far as ElementTree knows XPath."""
        if path not in self._found:
            relative = "." + path.strip().removeprefix("/Xdmf")
            # Among those that pass a test, [1] is the first; ElementTree counts all siblings.
            self._found[path] = self.root.findall(relative.replace("][1]", "]"))
        return self._found[path]

    def _children(self, parent: Element, tag: str) -> list[Element]:
        """Children with this tag, following includes and references within the file."""
        found = []
        for child in parent:
            if child.tag.endswith("}include"):
                if child.get("href"):
                    raise InputError(f"includes {child.get('href')}; read that file itself")
                pointer = child.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
                path, wildcard, _ = pointer.partition("/*[")
                targets = self._at(path)
                targets = list(targets[0]) if wildcard and targets else targets
                found += [target for target in targets if target.tag == tag]
            elif child.tag == tag:
                reference = child.get("Reference")
                found += (
                    self._at(child.text or "" if reference == "XML" else reference)[:1]
                    if reference
                    else [child]
                )
        return found

    def _piece(self, grid: Element) -> Piece:
        topology, geometry = (self._children(grid, tag)[:1] for tag in ("Topology", "Geometry"))
        if not topology or not geometry:
            raise InputError(f"the grid {grid.get('Name', '')!r} has no topology or no geometry")
        data = {}
        for attribute in self._children(grid, "Attribute"):
            centre = attribute.get("Center", "Node").casefold()
            name, items = attribute.get("Name", "u"), self._children(attribute, "DataItem")
            if attribute.get("ItemType") == "FiniteElementFunction":
                location = "cell" if attribute.get("ElementDegree") == "0" else "point"
                data[location, name] = partial(self._function, attribute, items, topology[0])
            elif centre in ("node", "cell") and items:
                data["cell" if centre == "cell" else "point", name] = partial(self._array, items[0])
        source = (self.path, *("".join(e.itertext()).strip() for e in topology + geometry))
        return Piece(partial(self._mesh, topology[0], geometry[0]), data, {}, source)

    def _array(self, item: Element) -> Array:
        with reading(self.path, "XDMF"):
            shape = tuple(map(int, item.get("Dimensions", "-1").split()))
            require_memory(math.prod(shape), "one array")
            if _kind(item, "uniform") == "hyperslab":
                selection, source = self._children(item, "DataItem")
                corners = self._array(selection).astype(int).reshape(3, -1).T
                key = tuple(slice(a, a + step * count, step) for a, step, count in corners)
                return self._stored(source, key)
            if _kind(item, "uniform") == "function" and "JOIN" in item.get("Function", ""):
                parts = [self._array(part).ravel() for part in self._children(item, "DataItem")]
                return np.column_stack(parts)
            if _kind(item, "uniform") != "uniform":
                raise InputError(
                    f"a DataItem of type {_kind(item)} is not read; write plain arrays"
                )
            return self._stored(item, ())

    def _stored(self, item: Element, key: tuple[slice, ...]) -> Array:
        import h5py

        text, format = (item.text or "").strip(), item.get("Format", "XML").casefold()
        shape = tuple(map(int, item.get("Dimensions", "-1").split()))
        if format == "xml":
            return np.array(text.split(), float).reshape(shape)[key]
        name, _, inside = text.rpartition(":") if format == "hdf" else (text, "", "")
        # A moved pair of files still names the folder it was written in.
        places = [self.path.parent / name, self.path.parent / Path(name.replace("\\", "/")).name]
        heavy = next((place for place in places if place.is_file()), None)
        if heavy is None:
            raise InputError(f"keeps its numbers in {name}, which is not beside it")
        if format == "hdf":
            with h5py.File(heavy, "r") as file:
                dataset = file[inside]
                require_memory(np.broadcast_to(0, dataset.shape)[key].size, inside)
                return np.asarray(dataset[key])
        number = item.get("NumberType", item.get("DataType", "Float")).casefold()
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").casefold(), "=")
        size = 1 if "char" in number else item.get("Precision", "4")
        dtype = f"{order}{_NUMBER_TYPES[number]}{size}"
        return np.array(np.memmap(heavy, dtype, "r", int(item.get("Seek", 0)), shape)[key])

    def _mesh(self, topology: Element, geometry: Element) -> Mesh:
        with reading(self.path, "XDMF"):
            parts = [self._array(item) for item in self._children(geometry, "DataItem")]
            form, name = _kind(geometry, "xyz"), _kind(topology)
            if name.endswith("mesh"):
                shape = tuple(
                    map(
                        int,
                        topology.get("Dimensions", topology.get("NumberOfElements", "")).split(),
                    )
                )
                return _structured(shape, form, parts)
            points = _points(form, parts)
            items = self._children(topology, "DataItem")
            if not items:
                return Mesh(points)
            nodes = self._array(items[0]).astype(np.int64).ravel()
            if name == "mixed":
                return _mixed(points, nodes)
            for kind, (known, _) in TOPOLOGIES.items():
                stem, _, order = known.casefold().partition("_")
                if name == known.casefold() or (
                    order and name in (f"{stem[:n]}_{order}" for n in (3, 4))
                ):
                    cells = nodes.reshape(
                        -1, int(topology.get("NodesPerElement", CELL_KINDS[kind][1]))
                    )
                    return Mesh(points, {kind: cells - int(topology.get("BaseOffset", 0))})
            raise InputError(
                f"cells of type {name} are not read; write first- or second-order cells"
            )

    def _function(self, attribute: Element, items: list[Element], topology: Element) -> Array:
        """A checkpoint of legacy DOLFIN, with values in the order of its degrees of freedom."""
        family, degree = attribute.get("ElementFamily"), attribute.get("ElementDegree")
        if (family, degree) not in (("CG", "1"), ("DG", "0")):
            raise InputError(
                f"{attribute.get('Name')} is a DOLFIN checkpoint of {family} elements of "
                f"degree {degree}; only CG 1 and DG 0 are read, so write it with XDMFFile.write"
            )
        cells = self._array(self._children(topology, "DataItem")[0]).astype(np.int64)
        dofs, vector = (self._array(item).ravel() for item in items[:2])
        local = vector[dofs.astype(np.int64)].reshape(len(cells), -1)
        if degree == "0":
            return local
        nodal = local.reshape(len(cells), -1, cells.shape[1])  # component by component
        values = np.empty((cells.max() + 1, nodal.shape[1]))
        values[cells] = nodal.swapaxes(1, 2)
        return values


def _points(form: str, parts: list[Array]) -> Array:
    if "_" in form:
        return np.column_stack([part.ravel() for part in parts])
    return parts[0].reshape(-1, len(form))


def _mixed(points: Array, stream: Array) -> Mesh:
    """Cells given as a code, for the first two kinds a count, and then the nodes."""
    by_code = {code: kind for kind, (_, code) in TOPOLOGIES.items()}
    codes, at = stream.tolist(), 0
    kinds, starts, nodes = [], [0], []
    while at < len(codes):
        kind = by_code.get(codes[at])
        counted = kind in ("vertex", "line")
        if kind is None or (counted and codes[at + 1] != CELL_KINDS[kind][1]):
            raise InputError(f"mixed cells of code {codes[at]} are not read")
        first, at = at + 1 + counted, at + 1 + counted + CELL_KINDS[kind][1]
        nodes += codes[first:at]
        kinds.append(kind)
        starts.append(len(nodes))
    return from_connectivity(points, np.array(kinds), np.array(starts), np.array(nodes))


def _structured(shape: tuple[int, ...], form: str, parts: list[Array]) -> Mesh:
    """`shape`, origin and spacing come slowest axis first; listed coordinates come x first."""
    require_memory(11 * math.prod(shape), "the grid")
    lines = [np.arange(length) for length in shape]
    if form.startswith("origin"):
        origin, spacing = (part.ravel()[-len(shape) :] for part in parts)
        lines = [a + step * line for a, step, line in zip(origin, spacing, lines, strict=True)]
    elif form.startswith("v"):
        lines = [part.ravel() for part in parts[::-1]]
    mesh = Grid(tuple(Axis(f"axis {i}", line) for i, line in enumerate(lines))).as_mesh()
    return mesh if form[0] in "ov" else Mesh(_points(form, parts), mesh.cells)
