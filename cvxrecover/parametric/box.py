"""Drawing parameters from a box, whose `bounds` (2, d) are their lower and their upper ends."""

import numpy as np

from cvxrecover._checks import Array

# The chance that a parameter is at an end: for a corner, an inner point and a point on a face.
_CHANCES_OF_AN_END = (1, 0, 0.7)
# For each new point that is wanted, so many are drawn, since many repeat a known point.
_TRIES_PER_POINT = 4
# Errors above this fraction of the largest count as equally bad.
_NEARLY_WORST = 0.95
# The chances that a parameter moves to the far end, to anywhere, or by a small step.
_CHANCES_OF_MOVES = (0.8, 0.1, 0.1)
# The standard deviation of a small step, as a fraction of the box's width.
_SMALL_STEP = 0.1


def uniform(bounds: Array, count: int, rng: np.random.Generator) -> Array:
    """Points (count, d) that are uniformly distributed in the box."""
    low, high = bounds
    return rng.uniform(low, high, (count, len(low)))


def corners_and_interior(bounds: Array, count: int, rng: np.random.Generator) -> Array:
    """Points (count, d): a third at corners, a third on faces and edges, and a third inside.

    Extreme values mostly lie on the boundary, which uniform samples do not reach.
    """
    low, high = bounds
    shape = (count, len(low))
    chances = np.resize(_CHANCES_OF_AN_END, count)  # repeated in turn
    at_an_end = rng.random(shape) < chances[:, None]
    ends = np.where(rng.random(shape) < 0.5, low, high)
    return np.where(at_an_end, ends, uniform(bounds, count, rng))


def offspring(
    points: Array, errors: Array, bounds: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """New points near those of the largest errors, as in an evolutionary search.

    Each starts from its parent or from the corner nearest to it, and changes a parameter or two.

    Args:
        points: The points (k, d) that have been tried.
        errors: Their errors (k,).
        bounds: The box.
        count: How many points are wanted. There may be fewer.
        rng: The source of the random choices.

    Returns:
        The new points, and the row in `points` of each one's parent.
    """
    low, high = bounds
    tries = _TRIES_PER_POINT * count
    parent_rows = _choose_parents(errors, count, tries, rng)
    parents = points[parent_rows]
    nearest_corners = np.where(parents > bounds.mean(axis=0), high, low)
    from_corner = rng.random((tries, 1)) < 0.5
    children = _mutated(np.where(from_corner, nearest_corners, parents), bounds, rng)
    new = unseen(children, points)[:count]
    return children[new], parent_rows[new]


def unseen(candidates: Array, points: Array) -> Array:
    """The rows of the distinct `candidates` (c, d) that are not among `points` (k, d)."""
    known = {point.tobytes() for point in points}
    rows = {}
    for row, candidate in enumerate(candidates):
        key = candidate.tobytes()
        if key not in known:
            rows[key] = row
    return np.array(list(rows.values()), int)


def _choose_parents(errors: Array, count: int, tries: int, rng: np.random.Generator) -> Array:
    """Random rows (tries,), whose chance falls exponentially with the rank of their error."""
    worst_first = np.argsort(-errors)
    # A min-max map has about the same error at many points, and a worse one may lie next to any.
    nearly_worst = (errors >= _NEARLY_WORST * errors.max()).sum()
    mean_rank = max(count / 8, nearly_worst / 2)
    ranks = np.minimum(rng.exponential(mean_rank, tries), len(errors) - 1)
    return worst_first[ranks.astype(int)]


def _mutated(points: Array, bounds: Array, rng: np.random.Generator) -> Array:
    """The points with some parameters moved: to the far end, to anywhere, or by a small step."""
    low, high = bounds
    count, dimension = points.shape
    # One parameter always changes, and in about half of the points another one does too.
    changed = rng.random(points.shape) < 0.5 / dimension
    changed[np.arange(count), rng.integers(dimension, size=count)] = True

    far_ends = np.where(points > bounds.mean(axis=0), low, high)
    steps = _SMALL_STEP * (high - low) * rng.standard_normal(points.shape)
    nearby = np.clip(points + steps, low, high)
    moves = rng.choice(len(_CHANCES_OF_MOVES), (count, 1), p=_CHANCES_OF_MOVES)
    anywhere = uniform(bounds, count, rng)
    moved = np.choose(moves, [far_ends, anywhere, nearby])
    return np.where(changed, moved, points)
