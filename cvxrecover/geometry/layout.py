"""What the n values of a snapshot are, and where they lie."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cvxrecover._checks import Array, one_of, positive_number
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import Mesh

Geometry: TypeAlias = Mesh | Grid

_NORM_NAMES = {"euclidean": "Euclidean norm", "l2": "L² norm", "h1": "H¹ norm"}
PRODUCTS = tuple(_NORM_NAMES)


@record("field")
@dataclass(frozen=True, eq=False)
class Field:
    """One quantity in a snapshot. The components of each site lie side by side.

    Attributes:
        name: What the quantity is called.
        sites: The number of points or cells at which it has a value.
        components: The number of values at each site.
        location: "point" or "cell".
        scale: Its typical size. Norms take the field divided by this.
        units: Its units as text, which may be empty.
        mask: True at those sites of the geometry that have no value, or None if all have one.

    Example:
        >>> land = np.array([False, True, False])
        >>> current = Field("current", sites=2, components=2, mask=land)
        >>> current.size, current.kept.tolist()
        (4, [0, 2])
    """

    name: str
    sites: int
    components: int = 1
    location: str = "point"
    scale: float = 1.0
    units: str = ""
    mask: Array | None = None

    @property
    def size(self) -> int:
        """The number of its values in a snapshot."""
        return self.sites * self.components

    @property
    def kept(self) -> Array:
        """The geometry's number for each of the field's sites."""
        if self.mask is None:
            return np.arange(self.sites)
        return np.flatnonzero(~self.mask)

    def unmask(self, values: Array) -> Array:
        """Put the field's values on all sites of the geometry.

        Args:
            values: The values (..., sites, components), as `Layout.split` gives them.

        Returns:
            The values (..., all sites, components), with NaN at the masked sites.

        Example:
            >>> sea = Field("sst", sites=2, mask=np.array([False, True, False]))
            >>> sea.unmask(np.array([[15.0], [17.0]])).ravel()
            array([15., nan, 17.])
        """
        if self.mask is None:
            return values
        whole = np.full((*values.shape[:-2], len(self.mask), self.components), np.nan)
        whole[..., ~self.mask, :] = values
        return whole


@record("layout")
@dataclass(frozen=True, eq=False)
class Layout:
    """What the n values of a snapshot are: its fields, one after another, on one geometry.

    Attributes:
        fields: The fields, in the order of their values.
        geometry: The mesh or the grid, if there is one.
        labels: The names of the n values, if they came from a table that names them.
        origin: The options of `read_snapshots` that read another file of the same kind in the same
            way.

    Example:
        >>> triangle = cr.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
        >>> layout = Layout((Field("velocity", 3, components=2), Field("pressure", 3)), triangle)
        >>> layout.size, layout.slices["pressure"]
        (9, slice(6, 9, None))
    """

    fields: tuple[Field, ...]
    geometry: Geometry | None = None
    labels: tuple[str, ...] = ()
    origin: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, where: "LayoutLike | None", size: int | None = None) -> "Layout":
        """The layout of snapshots that lie on `where`.

        A mesh or a grid gets one field "u". It lies on the points if `size` fits them, else on the
        cells, and else it has several components at each point.

        Args:
            where: A layout, a mesh or a grid. It may be None if `size` is given.
            size: The number of values in a snapshot, if that is known.

        Returns:
            `where` itself if it is a layout, or else a new one.

        Raises:
            InputError: If snapshots of `size` values do not fit `where`.

        Example:
            >>> triangle = cr.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
            >>> Layout.of(triangle, size=6).field("u").components
            2
        """
        if isinstance(where, Layout):
            if size is not None and size != where.size:
                raise InputError(
                    f"a snapshot has {size} values, but the layout has {where.size}",
                    code="snapshots",
                )
            return where
        if where is None and size is not None:
            return cls((Field("u", size),))
        if not isinstance(where, Mesh | Grid):
            raise InputError(f"expected a Mesh or a Layout, not {type(where).__name__}")
        return cls((_only_field(where, size),), where)

    @property
    def size(self) -> int:
        """n, the number of values in a snapshot."""
        return sum(field.size for field in self.fields)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each field lies among the n values, by its name."""
        slices = {}
        start = 0
        for field in self.fields:
            stop = start + int(field.size)
            slices[field.name] = slice(start, stop)
            start = stop
        return slices

    @property
    def present(self) -> Array:
        """A mask over the values of all sites, masked ones included: true for the n values."""
        parts = []
        for field in self.fields:
            has_value = np.ones(field.sites, bool) if field.mask is None else ~field.mask
            parts.append(np.repeat(has_value, field.components))
        return np.concatenate(parts)

    def field(self, name: str) -> Field:
        """Look a field up.

        Args:
            name: The field's name. Its case matters only if two names differ in nothing else.

        Returns:
            The field.

        Raises:
            InputError: If there is no such field.
        """
        name = str(name)
        found = [field for field in self.fields if field.name == name]
        if len(found) != 1:
            found = [field for field in self.fields if field.name.casefold() == name.casefold()]
        if len(found) != 1:
            known = ", ".join(field.name for field in self.fields)
            raise InputError(f"there is no field {name!r}; the fields read are {known}")
        return found[0]

    def split(self, values: ArrayLike) -> dict[str, Array]:
        """Take snapshots apart into their fields.

        Args:
            values: One snapshot (n,), or several (..., n).

        Returns:
            Each field's values (..., sites, components), by its name.

        Raises:
            InputError: If a row does not have n values.

        Example:
            >>> layout = Layout((Field("velocity", 2, components=2), Field("pressure", 2)))
            >>> layout.split([1, 2, 3, 4, 50, 60])["velocity"]
            array([[1, 2],
                   [3, 4]])
        """
        values = np.asarray(values)
        if values.shape[-1:] != (self.size,):
            raise InputError(f"expected {self.size} values a row, not shape {values.shape}")
        parts = {}
        for field, columns in zip(self.fields, self.slices.values(), strict=True):
            shape = (*values.shape[:-1], field.sites, field.components)
            parts[field.name] = values[..., columns].reshape(shape)
        return parts

    def coordinates(self) -> Array:
        """Where the values lie.

        Returns:
            The position (n, d) of each value: its point, or the centre of its cell.

        Raises:
            InputError: If the layout has no geometry.

        Example:
            >>> rod = cr.Mesh([0.0, 1.0, 3.0], [[0, 1], [1, 2]])
            >>> Layout((Field("stress", 2, location="cell"),), rod).coordinates().ravel()
            array([0.5, 2. ])
        """
        geometry = self.require_geometry("coordinates")
        parts = []
        for field in self.fields:
            sites = geometry.sites(field.location)[field.kept]
            parts.append(np.repeat(sites, field.components, axis=0))
        return np.concatenate(parts)

    def scaled(self, scales: Mapping[str, float]) -> "Layout":
        """Set the typical size of some fields, by which norms divide them.

        Args:
            scales: The sizes, by the fields' names.

        Returns:
            A new layout.

        Raises:
            InputError: If a field is unknown, or a size is not above zero.

        Example:
            >>> layout = Layout((Field("velocity", 2), Field("pressure", 2)))
            >>> layout.scaled({"pressure": 10}).product("euclidean").round(6)
            array([1.  , 1.  , 0.01, 0.01])
        """
        new = {}
        for name, scale in scales.items():
            field = self.field(name)
            new[field.name] = positive_number(scale, f"the scale of {name}")
        fields = [replace(field, scale=new.get(field.name, field.scale)) for field in self.fields]
        return replace(self, fields=tuple(fields))

    def with_units(self, units: str | Mapping[str, str]) -> "Layout":
        """Name the units of the fields. No values are converted.

        Args:
            units: The units of all fields, or those of some by the fields' names.

        Returns:
            A new layout.

        Raises:
            InputError: If a field is unknown, or the units are not text.

        Example:
            >>> layout = Layout((Field("velocity", 2), Field("pressure", 2)))
            >>> [field.units for field in layout.with_units({"pressure": "Pa"}).fields]
            ['', 'Pa']
        """
        if isinstance(units, str):
            units = {field.name: units for field in self.fields}
        if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
            raise InputError(
                f"units must be text such as 'K', or a dictionary of it by field, not {units!r}"
            )
        new = {self.field(name).name: text.strip() for name, text in units.items()}
        fields = [replace(field, units=new.get(field.name, field.units)) for field in self.fields]
        return replace(self, fields=tuple(fields))

    def norm_name(self, kind: str) -> str:
        """What to call the norm of `product(kind)`, such as "L² norm"."""
        one_of(kind, "product", PRODUCTS)
        if any(field.scale != 1 for field in self.fields):
            return f"{_NORM_NAMES[kind]} of the scaled fields"
        return _NORM_NAMES[kind]

    def product(self, kind: str) -> Array | sparse.csr_array | None:
        """An inner product of snapshots: the sum of ⟨u, v⟩ / scale² over the fields.

        Args:
            kind: "euclidean", "l2" (∫ u v) or "h1" (∫ u v + ∇u·∇v).

        Returns:
            Its matrix (n, n), or the n weights of a diagonal one. None stands for the Euclidean
            product of fields that are not scaled.

        Raises:
            InputError: If `kind` is unknown, needs a geometry and there is none, or is "h1" for a
                field that has no gradient.

        Example:
            The integral of x² from 0 to 3 is 9.

            >>> x = np.array([0.0, 1.0, 3.0])
            >>> layout = Layout.of(cr.Mesh(x, [[0, 1], [1, 2]]))
            >>> print(round(x @ layout.product("l2") @ x, 6))
            9.0
        """
        one_of(kind, "product", PRODUCTS)
        if kind == "euclidean":
            parts = [np.full(field.size, field.scale**-2.0) for field in self.fields]
            weights = np.concatenate(parts)
            return None if (weights == 1).all() else weights

        geometry = self.require_geometry(f"the {kind} product")
        locations = {field.location for field in self.fields}
        masses = {location: geometry.mass(location) for location in locations}
        stiffnesses = {}
        if kind == "h1":
            stiffnesses = {location: geometry.stiffness(location) for location in locations}
        blocks = []
        for field in self.fields:
            block = _restricted(masses[field.location], field)
            if kind == "h1":
                block = block + _field_stiffness(stiffnesses[field.location], field, geometry)
            # Each component has the same product, and those of a site lie side by side.
            identity = sparse.eye_array(field.components)
            blocks.append(sparse.kron(block / field.scale**2, identity, format="csr"))
        matrix = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
        matrix.eliminate_zeros()
        is_diagonal = matrix.nnz == self.size
        return matrix.diagonal() if is_diagonal else matrix

    def require_geometry(self, purpose: str) -> Geometry:
        """The geometry, for work that cannot be done without one.

        Args:
            purpose: What the message says that it is needed for, such as "the l2 product".

        Returns:
            The mesh or the grid.

        Raises:
            InputError: If there is none.
        """
        if self.geometry is None:
            raise InputError(
                f"a mesh or a grid is needed for {purpose}, and the snapshots came without one; "
                "give it with --mesh (mesh= in Python)"
            )
        return self.geometry


# What may be given as geometry, for `Layout.of`. Where it is optional, write `LayoutLike | None`.
LayoutLike: TypeAlias = Layout | Mesh | Grid


def _only_field(geometry: Geometry, size: int | None) -> Field:
    """The one field that has `size` values on a geometry."""
    points = geometry.count("point")
    if size is None or size == points:
        return Field("u", points)
    if size == geometry.count("cell"):
        return Field("u", size, location="cell")
    if size % points:
        raise InputError(
            f"a snapshot has {size} values, which does not fit {geometry}; "
            "each snapshot must be a row, on this mesh",
            code="snapshots",
        )
    return Field("u", points, components=size // points)


def _restricted(matrix: sparse.csr_array, field: Field) -> sparse.csr_array:
    """The rows and columns of the sites at which the field has a value."""
    kept = field.kept
    return matrix[kept][:, kept]


def _field_stiffness(
    stiffness: sparse.csr_array, field: Field, geometry: Geometry
) -> sparse.csr_array:
    """The geometry's `stiffness` on the sites of a field.

    Whatever touches a masked site is left out, so that a constant still has no gradient.
    """
    if field.mask is None:
        return _restricted(stiffness, field)
    if isinstance(geometry, Mesh):
        return _restricted(geometry.within(field.kept).stiffness(), field)
    # A difference to a masked neighbour has left its weight on the diagonal, as the row's sum.
    block = _restricted(stiffness, field)
    return block - sparse.diags_array(block.sum(axis=1))
