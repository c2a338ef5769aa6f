"""Rules that choose one sensor at a time. Each is a score for the candidates, given the chosen."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxrecover._blocks import blocks, squared_rows
from cvxrecover._checks import Array
from cvxrecover.placement.posterior import Moments, Posterior
from cvxrecover.placement.rules import Rules
from cvxrecover.spaces.product import Product

Score = Callable[[Array], Array]
# Exact norms take a solve for each candidate; this bounds candidates times values.
_MOST_SOLVED = 50_000_000


def grow(rules: Rules, chosen: Array, count: int, score: Score) -> Array | None:
    """Add the best candidate that the rules admit, up to `count`; None at a dead end."""
    while len(chosen) < count:
        free = np.flatnonzero(rules.additions(chosen, count))
        if not len(free):
            return None
        chosen = np.append(chosen, free[score(chosen)[free].argmax()])
    return chosen if rules.hold(chosen[None])[0] else None


def error_gain(moments: Moments) -> Score:
    """The fall in the mean-square error."""
    return lambda chosen: Posterior(moments, chosen).gains()


def pivoted_qr(moments: Moments, modes: int) -> Score:
    """The distance of a candidate's readings of the leading POD modes from those of the chosen.

    Once the chosen span all these modes, the pivots say nothing, and `error_gain` takes over.
    """
    values = moments.vectors[:, :modes] / moments.spread[:modes]
    distances, axes, done = squared_rows(values), values[:0], 0
    floor = 1e-13 * distances.max()

    def score(chosen: Array) -> Array:
        nonlocal distances, axes, done
        for row in values[chosen[done:]]:
            for _ in range(2):
                row = row - (axes @ row) @ axes
            if row @ row > floor:
                axes = np.vstack([axes, row / np.linalg.norm(row)])
                distances = distances - (values @ axes[-1]) ** 2
        done = len(chosen)
        if distances.max() <= floor:
            return error_gain(moments)(chosen)
        # Ties at zero arise where the rules bar all that would add to the span.
        return np.where(distances > floor, distances, floor * reach)

    reach = squared_rows(moments.vectors)
    reach /= reach.max() or 1
    return score


def inf_sup(matrix: Any, product: Product, moments: Moments, modes: int) -> Score:
    """How much of the worst seen field a candidate sees, for the space V of leading POD modes.

    That field is the v in V of norm 1 that is farthest from W, the span of the representers so
    far. The score is `|ℓ(v - P_W v)| / ‖ℓ‖`. V grows with the sensors, up to `modes` dimensions.
    """
    values = moments.vectors[:, :modes] / moments.spread[:modes]
    norms = dual_norms(matrix, product, exact=np.prod(matrix.shape) <= _MOST_SOLVED)
    links = np.empty((0, len(norms)))  # ⟨ω_k, ω_i⟩, for sensor k and candidate i

    def score(chosen: Array) -> Array:
        nonlocal links
        if len(chosen) > len(links):
            representers = product.representers(matrix[chosen[len(links) :]])
            links = np.vstack([links, (matrix @ representers.T).T / norms])
        space = values[:, : len(chosen) + 1] / norms[:, None]
        if not len(chosen):
            return abs(space[:, 0])
        scaled = links / norms[chosen, None]
        mix = np.linalg.pinv(scaled[:, chosen], 1e-12, hermitian=True) @ space[chosen]
        worst = np.linalg.eigh(space[chosen].T @ mix)[1][:, 0]
        return abs(space @ worst - (mix @ worst) @ scaled)

    return score


def dual_norms(matrix: Any, product: Product, exact: bool) -> Array:
    """The norm (c,) of each row as a functional; unless `exact`, from the product's diagonal."""
    gram = np.ones(matrix.shape[1]) if product.gram is None else product.gram
    if gram.ndim == 1 or not exact:
        squares = matrix.multiply(matrix) @ (1 / (gram if gram.ndim == 1 else gram.diagonal()))
    else:
        parts = (matrix[rows] for rows in blocks(matrix.shape[0], 256))
        squares = np.concatenate([p.multiply(product.representers(p)).sum(axis=1) for p in parts])
    return np.sqrt(np.where(squares > 0, squares, 1))
