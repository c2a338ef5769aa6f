"""Drawing parameters from a box (2, d)."""

import numpy as np

from cvxrecover._checks import Array


def uniform(bounds: Array, count: int, rng: np.random.Generator) -> Array:
    return rng.uniform(bounds[0], bounds[1], (count, bounds.shape[1]))


def corners_and_interior(bounds: Array, count: int, rng: np.random.Generator) -> Array:
    """A third corners, a third on faces and edges, a third inside: extremes lie on the outside."""
    shape = count, bounds.shape[1]
    at_an_end = rng.random(shape) < np.resize([1, 0, 0.7], count)[:, None]
    ends = np.where(rng.random(shape) < 0.5, bounds[0], bounds[1])
    return np.where(at_an_end, ends, uniform(bounds, count, rng))


def offspring(
    points: Array, errors: Array, bounds: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """At most `count` new points near those of the largest errors, and the row of each parent.

    Each starts from its parent or from the corner nearest to it, and changes a parameter or two:
    to the far end, to anywhere, or by a small step.
    """
    order, tries, width = np.argsort(-errors), 4 * count, bounds.shape[1]
    # A min-max map errs about equally at many points, and a worse one may lie next to any of them.
    leaders = max(count / 8, (errors >= 0.95 * errors.max()).sum() / 2)
    rows = order[np.minimum(rng.exponential(leaders, tries), len(order) - 1).astype(int)]
    parents = points[rows]
    nearest = np.where(parents > bounds.mean(axis=0), bounds[1], bounds[0])
    parents = np.where(rng.random((tries, 1)) < 0.5, nearest, parents)
    changed = rng.random(parents.shape) < 0.5 / width
    changed[np.arange(tries), rng.integers(width, size=tries)] = True
    far = np.where(parents > bounds.mean(axis=0), bounds[0], bounds[1])
    near = parents + 0.1 * (bounds[1] - bounds[0]) * rng.standard_normal(parents.shape)
    kind = rng.choice(3, (tries, 1), p=[0.8, 0.1, 0.1])
    moved = np.choose(kind, [far, uniform(bounds, tries, rng), np.clip(near, *bounds)])
    children = np.where(changed, moved, parents)
    fresh = unseen(children, points)[:count]
    return children[fresh], rows[fresh]


def unseen(candidates: Array, points: Array) -> Array:
    """The rows of the distinct `candidates` that are not among `points`."""
    known = set(map(bytes, points))
    rows = {key: row for row, key in enumerate(map(bytes, candidates)) if key not in known}
    return np.array(list(rows.values()), int)
