"""Find the Lagrange elements that were cut into a mesh's first-order cells.

Early stores hold only the tiles that `first_order_tiles` cuts from each element. The tiles alone
look like a fine mesh of degree 1. But the store's Gram matrix joins all the nodes of an element,
and so tells the degree.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxrecover._checks import Array
from cvxrecover.geometry.elements import Elements, first_order_tiles
from cvxrecover.geometry.lagrange import LagrangeBasis, barycentric, dimension_of, lattice
from cvxrecover.geometry.mesh import Mesh

_HIGHEST_DEGREE = 12
_CELLS_SAMPLED = 500
# Places that differ by less than this fraction of a cell count as equal.
_SAME_PLACE = 1e-8


def untile(mesh: Mesh, gram: sparse.csr_array) -> Mesh | None:
    """`mesh` with the elements that the matrix `gram` was assembled on, if of degree 2 or more.

    A mesh of degree 1 comes back as it is. None means that the degree seems to be higher, but
    that the elements cannot be told.
    """
    [(shape, tiles)] = mesh.cells.items()
    links = _node_links(gram, mesh.count())
    if _holds_links(tiles, links):
        return mesh
    could_be_tiles = False
    for degree in range(2, _HIGHEST_DEGREE + 1):
        tiles_per_element = degree ** dimension_of(shape)
        if len(tiles) % tiles_per_element:
            continue
        nodes = _element_nodes(shape, degree, tiles, links)
        if nodes is None:
            continue
        could_be_tiles = True
        if _holds_links(nodes, links):
            reference = _reference_nodes(shape, degree, mesh.points, nodes)
            if reference is None:
                return None
            # The nodes give the map exactly, unless its degree was above the field's.
            basis = LagrangeBasis(shape, degree, reference)
            return replace(mesh, elements=Elements(basis, nodes, basis, nodes, mesh.points))
    # Jump terms in a product reach beyond a cell at degree 1 too.
    return None if could_be_tiles else mesh


def _node_links(gram: sparse.csr_array, count: int) -> sparse.csr_array:
    """True where `gram` joins some components of two of the `count` nodes."""
    components = gram.shape[0] // count
    rows, columns = gram.nonzero()
    places = (rows // components, columns // components)
    return sparse.csr_array((np.ones(len(rows), bool), places), shape=(count, count))


def _incidence(members: Array, count: int) -> sparse.csr_array:
    """A matrix with `count` columns that is true, in row i, at the columns `members[i]`."""
    starts = np.arange(len(members) + 1) * members.shape[1]
    entries = (np.ones(members.size, bool), members.flatten(), starts)
    return sparse.csr_array(entries, shape=(len(members), count))


def _holds_links(cells: Array, links: sparse.csr_array) -> bool:
    """Whether every two linked nodes share one of `cells`."""
    incidence = _incidence(cells, links.shape[0])
    in_one_cell = incidence.T @ incidence
    links_between_cells = links > in_one_cell
    return not links_between_cells.nnz


def _element_nodes(shape: str, degree: int, tiles: Array, links: sparse.csr_array) -> Array | None:
    """The nodes (C, k), in `lattice` order, of elements that use each tile once; else None."""
    places = lattice(shape, degree)
    nodes, used = _patches(first_order_tiles(shape, places), tiles)
    if not len(nodes):
        return None

    # On a regular mesh, a patch that straddles several elements looks like an element too. But it
    # shares whole facets only with patches that are shifted in the same way: they form a family.
    on_facets = barycentric(shape, places, degree).T == 0
    facets = np.stack([np.sort(nodes[:, on], axis=1) for on in on_facets], axis=1)
    numbers = _row_numbers(facets.reshape(-1, facets.shape[2])).reshape(facets.shape[:2])
    incidence = _incidence(numbers, numbers.max() + 1)
    _, family = connected_components(incidence @ incidence.T, directed=False)

    # The true family reaches the boundary, so it is the largest. Around a ring there is no
    # boundary to miss, and the true family is the one that holds the most links.
    members = _incidence(nodes, links.shape[0]).astype(np.int32)
    held = (members @ links).multiply(members).sum(axis=1)
    family_sizes = np.bincount(family)
    family_links = np.bincount(family, held)
    worst_first = np.lexsort([family_links, family_sizes])  # by size, and then by links
    rank = np.argsort(worst_first)[family]

    # A patch is chosen if none of its tiles is in a patch of a higher rank.
    best = np.zeros(len(tiles), int)
    np.maximum.at(best, used, rank[:, None])
    chosen = (best[used] == rank[:, None]).all(axis=1)
    uses = np.bincount(used[chosen].ravel(), minlength=len(tiles))
    return nodes[chosen] if (uses == 1).all() else None


def _patches(pattern: Array, tiles: Array) -> tuple[Array, Array]:
    """Every group of `tiles` that is joined like the rows of `pattern`: its nodes and its tiles."""
    nodes = np.full((len(tiles), pattern.max() + 1), -1)
    used = np.full((len(tiles), len(pattern)), -1)
    known = np.zeros(nodes.shape[1], bool)
    # Try each tile as the first of a patch, and grow all the patches together.
    nodes[:, pattern[0]] = tiles
    used[:, 0] = np.arange(len(tiles))
    known[pattern[0]] = True
    waiting = list(range(1, len(pattern)))
    while waiting and len(nodes):
        # The row with the most known nodes shares a facet with the patch, so few tiles fit it.
        row = max(waiting, key=lambda other: known[pattern[other]].sum())
        waiting.remove(row)
        shared = known[pattern[row]]
        wanted = nodes[:, pattern[row, shared]]
        numbers = _row_numbers(np.vstack([tiles[:, shared], wanted]))
        # Pair each patch with every tile that has the wanted nodes, and so the same number.
        keys = _incidence(numbers[:, None], len(numbers))
        tile_keys = keys[: len(tiles)]
        patch_keys = keys[len(tiles) :]
        patch, tile = (patch_keys @ tile_keys.T).nonzero()
        fresh = (used[patch] != tile[:, None]).all(axis=1)
        nodes = nodes[patch[fresh]]
        used = used[patch[fresh]]
        nodes[:, pattern[row]] = tiles[tile[fresh]]
        used[:, row] = tile[fresh]
        known[pattern[row]] = True
    distinct = np.diff(np.sort(nodes, axis=1), axis=1).all(axis=1)
    return nodes[distinct], used[distinct]


def _row_numbers(rows: Array) -> Array:
    """A number for each row, which equal rows share."""
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), int)
    differs_from_previous = np.diff(rows[order], axis=0).any(axis=1)
    numbers[order[1:]] = np.cumsum(differs_from_previous)
    return numbers


def _reference_nodes(shape: str, degree: int, points: Array, nodes: Array) -> Array | None:
    """Where the nodes lie in the reference cell. None if too few cells are straight to show it.

    From degree 3 there is a choice, and DOLFINx does not space the nodes evenly by default.
    """
    from cvxrecover.geometry.locate import NEAR_REACH, pull_back

    even = lattice(shape, degree) / degree
    if degree == 2:
        return even
    stride = 1 + len(nodes) // _CELLS_SAMPLED
    cells = points[nodes[::stride]]
    cells = cells - cells[:, :1]

    # Pull every node back through the first-order map of its cell's corners.
    at_corner = np.isin(even, (0, 1)).all(axis=1)
    corners = np.repeat(cells[:, at_corner], len(even), axis=0)
    first_order = LagrangeBasis(shape, 1, even[at_corner])
    goals = cells.reshape(len(corners), -1)
    found = pull_back(first_order, corners, goals, even.mean(axis=0), NEAR_REACH)
    values, _ = first_order(found)
    reached = np.einsum("pk,pkd->pd", values, corners).reshape(cells.shape)

    # In a straight cell the corners' map reaches every node, and finds facet nodes on the facets.
    misses = np.abs(reached - cells).max(axis=(1, 2)) / np.abs(cells).max(axis=(1, 2))
    on_facet = barycentric(shape, lattice(shape, degree), degree) == 0
    heights = barycentric(shape, found).reshape(len(cells), *on_facet.shape)[:, on_facet]
    straight = (misses < _SAME_PLACE) & (np.abs(heights).max(axis=1) < _SAME_PLACE)
    if not straight.any():
        return None
    samples = found.reshape(len(cells), *even.shape)[straight]
    reference = np.median(samples, axis=0)
    agreeing = np.abs(samples - reference).max(axis=(1, 2)) < _SAME_PLACE
    return reference if agreeing.mean() > 0.5 else None
