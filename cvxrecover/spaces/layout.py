"""What the n values of a snapshot are, and where they lie."""

from dataclasses import dataclass

from cvxrecover._records import record
from cvxrecover.spaces.mesh import Mesh


@record("field")
@dataclass(frozen=True)
class Field:
    """One quantity, on `sites` points or cells, with each site's components side by side."""

    name: str
    sites: int
    components: int = 1
    location: str = "point"


@record("layout")
@dataclass(frozen=True, eq=False)
class Layout:
    """A snapshot is its `fields`, one after another, on one `geometry`."""

    fields: tuple[Field, ...]
    geometry: Mesh | None = None

    @property
    def size(self) -> int:
        return sum(field.sites * field.components for field in self.fields)
