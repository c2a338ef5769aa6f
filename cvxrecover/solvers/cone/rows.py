"""Which rows of a compiled cone program may be scaled, and how, without a change to their cone.

CVXPY orders the rows by cone: equalities, inequalities, second-order cones, semidefinite cones,
exponential cones and power cones.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array

# What CVXPY's `get_problem_data` gives: the arrays "A", "b", "c" and perhaps "P", the cones'
# sizes "dims", and "param_prob", which knows the columns of each variable.
ProblemData = dict[str, Any]


@dataclass(frozen=True, eq=False)
class ConeRows:
    """The rules that the scale factors of the rows must keep.

    Rows with the same number in `groups` share one factor. For each k, the factor of the group
    `means[k]` must be that of `lefts[k]` to the power `powers[k]`, times that of `rights[k]` to
    the power `1 - powers[k]`. This holds for an entry of a semidefinite matrix and its two
    diagonal entries, for a power cone, and for a rotated cone `|w|² ≤ u v`.

    CVXPY writes the last as `|(u - v, 2 w)| ≤ u + v`, and `rotation` recovers u and v from that.
    `exponential` has the first row of each exponential cone.
    """

    groups: Array
    lefts: Array
    rights: Array
    means: Array
    powers: Array
    rotation: sparse.csr_array
    exponential: Array

    @classmethod
    def of(cls, data: ProblemData, solver: str) -> "ConeRows":
        """The rules for CVXPY's `data` for "clarabel" or "scs"."""
        dims = data["dims"]
        matrix = sparse.csr_array(data["A"])
        groups = np.arange(matrix.shape[0])
        links: list[tuple[int, int, int, float]] = []  # left, right, mean and power
        rotated = []
        row = dims.zero + dims.nonneg
        for size in dims.soc:
            # In a rotated cone, the rows `u + v` and `u - v` have the same variables.
            if size > 2 and _same_variables(matrix, row, row + 1):
                rotated.append(row)
                groups[row + 2 : row + size] = row + 2
                links.append((row, row + 1, row + 2, 0.5))
            else:
                groups[row : row + size] = row
            row += size
        for size in dims.psd:
            # Column by column, SCS lists the lower triangle and Clarabel the upper one.
            first, second = np.triu_indices(size) if solver == "scs" else np.tril_indices(size)
            diagonal = row + np.flatnonzero(first == second)
            for entry in np.flatnonzero(first != second):
                left = diagonal[first[entry]]
                right = diagonal[second[entry]]
                links.append((left, right, row + entry, 0.5))
            row += len(first)
        exponential = row + 3 * np.arange(dims.exp)
        groups[exponential + 1] = exponential
        row += 3 * dims.exp
        for power in dims.p3d:
            links.append((row, row + 1, row + 2, power))
            row += 3
        groups[row:] = row  # any cone allows one factor for all its rows

        rotation = _rotation(len(groups), np.array(rotated, int))
        table = np.reshape(links, (-1, 4))
        lefts, rights, means = table[:, :3].T.astype(int)
        powers = table[:, 3]
        return cls(groups, lefts, rights, means, powers, rotation, exponential)

    def group_maximum(self, sizes: Array) -> Array:
        """For each row, the largest of `sizes` in its group."""
        largest = np.zeros(len(sizes))
        np.maximum.at(largest, self.groups, sizes)
        return largest[self.groups]

    def implied_sizes(self, sizes: Array, constants: Array, guess: bool) -> Array:
        """The size of each row, from the `sizes` of its terms in the variables sized so far.

        It is 0 where nothing follows yet. With `guess`, the two sides of a mean that are both
        unknown are taken to be as large as that mean.
        """
        varying = self.group_maximum(sizes) > 0
        sizes = self.group_maximum(np.maximum(sizes, constants))
        implied = np.where(varying, sizes, 0)
        reached = varying[self.lefts] | varying[self.rights] | varying[self.means]
        mean = np.where(reached, sizes[self.means], 0)
        for own, other, power in (
            (self.lefts, self.rights, self.powers),
            (self.rights, self.lefts, 1 - self.powers),
        ):
            # Solve `own^power · other^(1 - power) = mean` for the own side.
            partner = np.where(sizes[other] > 0, sizes[other], mean if guess else 0)
            ratio = np.divide(mean, partner, out=np.zeros(len(mean)), where=partner > 0)
            own_size = partner * ratio ** (1 / power)
            np.maximum.at(implied, own, np.where(varying[own], 0, own_size))
        # A mean without a size of its own gets it from its two sides.
        unsized_mean = reached & ~varying[self.means]
        np.maximum.at(implied, self.means, np.where(unsized_mean, self._geometric_mean(sizes), 0))
        return self.group_maximum(implied)

    def normalisation(self, sizes: Array) -> sparse.csr_array:
        """The map of the cones onto themselves that takes rows of these `sizes` to 1 or less."""
        sizes = self.group_maximum(sizes)
        factors = np.where(sizes > 0, sizes, 1)
        # Where a mean is larger than its two sides allow, both sides get a larger factor.
        excess = sizes[self.means] / self._geometric_mean(factors)
        increase = np.ones(len(sizes))
        np.maximum.at(increase, self.lefts, excess)
        np.maximum.at(increase, self.rights, excess)
        factors *= increase
        factors[self.means] = self._geometric_mean(factors)
        factors = factors[self.groups]

        scaling = sparse.lil_array(sparse.diags_array(1 / factors))
        # `y exp(x / y) ≤ z` lets z have a factor of its own, if x moves by y times its logarithm.
        first = self.exponential
        if len(first):
            scaling[first, first + 1] = np.log(factors[first] / factors[first + 2]) / factors[first]
        return sparse.csr_array(scaling)

    def _geometric_mean(self, sizes: Array) -> Array:
        return sizes[self.lefts] ** self.powers * sizes[self.rights] ** (1 - self.powers)


def _rotation(count: int, first_rows: Array) -> sparse.csr_array:
    """The identity, but with `[[1, 1], [1, -1]]` on each of `first_rows` and the row after it."""
    rotation = sparse.lil_array(sparse.eye_array(count))
    rotation[first_rows, first_rows + 1] = 1
    rotation[first_rows + 1, first_rows] = 1
    rotation[first_rows + 1, first_rows + 1] = -1
    return rotation.tocsr()


def _same_variables(matrix: sparse.csr_array, first: int, second: int) -> bool:
    """Whether two rows have entries, and have them in the same columns."""
    one = matrix.indices[matrix.indptr[first] : matrix.indptr[first + 1]]
    other = matrix.indices[matrix.indptr[second] : matrix.indptr[second + 1]]
    return len(one) > 0 and np.array_equal(one, other)
