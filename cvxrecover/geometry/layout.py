"""What the n values of a snapshot are, and where they lie."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array, one_of, positive_number
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.geometry.grid import Grid
from cvxrecover.geometry.mesh import Mesh

_NORM_NAMES = {"euclidean": "Euclidean norm", "l2": "L² norm", "h1": "H¹ norm"}
PRODUCTS = tuple(_NORM_NAMES)


@record("field")
@dataclass(frozen=True, eq=False)
class Field:
    """One quantity, on `sites` points or cells, with each site's components side by side.

    `mask` is true at those sites of the geometry that have no value; `sites` counts the others.
    Norms take the field divided by `scale`.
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
        return self.sites * self.components

    @property
    def kept(self) -> Array:
        """The geometry's number for each of the field's sites."""
        return np.arange(self.sites) if self.mask is None else np.flatnonzero(~self.mask)

    def unmask(self, values: Array) -> Array:
        """(..., sites, components) on all sites of the geometry, with NaN at the masked ones."""
        if self.mask is None:
            return values
        whole = np.full((*values.shape[:-2], len(self.mask), self.components), np.nan)
        whole[..., ~self.mask, :] = values
        return whole


@record("layout")
@dataclass(frozen=True, eq=False)
class Layout:
    """A snapshot is its `fields`, one after another, on one `geometry`.

    `labels` name the n values, where a table did. `origin` holds the options of `read_snapshots`
    that read another file of the same kind in the same way.
    """

    fields: tuple[Field, ...]
    geometry: Mesh | Grid | None = None
    labels: tuple[str, ...] = ()
    origin: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, where: "Layout | Mesh | Grid | None", size: int | None = None) -> "Layout":
        """A layout for snapshots of `size` values; on a bare mesh, that of one field "u".

        The field lies on the points, else on the cells, else has several components a point.
        """
        if isinstance(where, Layout):
            if size not in (None, where.size):
                raise InputError(f"a snapshot has {size} values, but the layout has {where.size}")
            return where
        if where is None and size is not None:
            return cls((Field("u", size),))
        if not isinstance(where, Mesh | Grid):
            raise InputError(f"expected a Mesh or a Layout, not {type(where).__name__}")
        points = where.count()
        if size is None or size == points:
            return cls((Field("u", points),), where)
        if size == where.count("cell"):
            return cls((Field("u", size, location="cell"),), where)
        if size % points:
            raise InputError(
                f"a snapshot has {size} values, which does not fit {where}; "
                "each snapshot must be a row, on this mesh"
            )
        return cls((Field("u", points, size // points),), where)

    @property
    def size(self) -> int:
        return sum(field.size for field in self.fields)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each field lies among the n values."""
        ends = np.cumsum([field.size for field in self.fields]).tolist()
        return {f.name: slice(end - f.size, end) for f, end in zip(self.fields, ends, strict=True)}

    @property
    def present(self) -> Array:
        """Which of the values of all sites, masked ones included, are among the n."""
        kept = [np.ones(f.sites, bool) if f.mask is None else ~f.mask for f in self.fields]
        return np.concatenate(
            [np.repeat(k, f.components) for k, f in zip(kept, self.fields, strict=True)]
        )

    def field(self, name: str) -> Field:
        for spell in (str, str.casefold):
            found = [field for field in self.fields if spell(field.name) == spell(name)]
            if len(found) == 1:
                return found[0]
        known = ", ".join(field.name for field in self.fields)
        raise InputError(f"there is no field {name!r}; the fields read are {known}")

    def split(self, values: Any) -> dict[str, Array]:
        """Each field's (..., sites, components) part of `values` (..., n)."""
        values = np.asarray(values)
        if values.shape[-1:] != (self.size,):
            raise InputError(f"expected {self.size} values a row, not shape {values.shape}")
        return {
            field.name: values[..., part].reshape(*values.shape[:-1], field.sites, field.components)
            for field, part in zip(self.fields, self.slices.values(), strict=True)
        }

    def coordinates(self) -> Array:
        """(n, d): the place of each value."""
        geometry = self.require_geometry("coordinates")
        return np.concatenate(
            [np.repeat(geometry.sites(f.location)[f.kept], f.components, 0) for f in self.fields]
        )

    def scaled(self, scales: Mapping[str, float]) -> "Layout":
        """The same layout with the typical size of some fields set."""
        new = {
            self.field(name).name: positive_number(scale, f"the scale of {name}")
            for name, scale in scales.items()
        }
        fields = tuple(replace(f, scale=new.get(f.name, f.scale)) for f in self.fields)
        return replace(self, fields=fields)

    def with_units(self, units: str | Mapping[str, str]) -> "Layout":
        """The same layout with the units of all fields, or of some by name. Values are kept."""
        if isinstance(units, str):
            units = {field.name: units for field in self.fields}
        if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
            raise InputError(
                f"units must be text such as 'K', or a dictionary of it by field, not {units!r}"
            )
        new = {self.field(str(name)).name: text.strip() for name, text in units.items()}
        fields = tuple(replace(f, units=new.get(f.name, f.units)) for f in self.fields)
        return replace(self, fields=fields)

    def norm_name(self, kind: str) -> str:
        """What to call the norm of `product(kind)`."""
        name = _NORM_NAMES[one_of(kind, "product", PRODUCTS)]
        scaled = any(field.scale != 1 for field in self.fields)
        return f"{name} of the scaled fields" if scaled else name

    def product(self, kind: str) -> Array | sparse.csr_array | None:
        """Σ ⟨u, v⟩ / scale² over the fields, as None (the identity), n weights or a matrix.

        `kind` is "euclidean", "l2" (∫ u v) or "h1" (∫ u v + ∇u·∇v).
        """
        if one_of(kind, "product", PRODUCTS) == "euclidean":
            weights = np.concatenate([np.full(f.size, f.scale**-2.0) for f in self.fields])
            return None if (weights == 1).all() else weights
        geometry = self.require_geometry(f"the {kind} product")
        locations = {field.location for field in self.fields}
        masses = {where: geometry.mass(where) for where in locations}
        stiffnesses = {where: geometry.stiffness(where) for where in locations if kind == "h1"}
        blocks = []
        for field in self.fields:
            block = masses[field.location][field.kept][:, field.kept]
            if stiffnesses:
                links = stiffnesses[field.location][field.kept][:, field.kept]
                if field.mask is not None:
                    links = _without_masked(geometry, field, links)
                block = block + links
            identity = sparse.eye_array(field.components)
            blocks.append(sparse.kron(block / field.scale**2, identity, format="csr"))
        matrix = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
        matrix.eliminate_zeros()
        return matrix.diagonal() if matrix.nnz == self.size else matrix

    def require_geometry(self, purpose: str) -> Mesh | Grid:
        if self.geometry is None:
            raise InputError(
                f"a mesh or a grid is needed for {purpose}, and the snapshots came without one; "
                "give it with --mesh (mesh= in Python)"
            )
        return self.geometry


# What may be given as geometry, for `Layout.of`. Where it is optional, write `LayoutLike | None`.
LayoutLike: TypeAlias = Layout | Mesh | Grid


def _without_masked(geometry: Mesh | Grid, field: Field, links: Any) -> Any:
    """The stiffness with nothing that touches a masked site, so a constant has no gradient."""
    if isinstance(geometry, Grid):
        return links - sparse.diags_array(links.sum(axis=1))
    return geometry.within(field.kept).stiffness()[field.kept][:, field.kept]
