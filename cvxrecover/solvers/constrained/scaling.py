"""Scale a compiled cone program, so that a solver sees the same numbers in any units.

CVXPY compiles to `min ½ xᵀ P x + c·x` with `b - A x` in a product of cones. Solvers have absolute
tolerances, and their own equilibration spans a few powers of ten only. So a constraint on numbers
of size 1e-11 counts as met by anything.

The map's variables are known to be of size 1. The size of every other variable follows from the
rows that it shares with those. Each cone is then brought to size 1 by a map of the cone onto
itself, so the program stays the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array

if TYPE_CHECKING:
    from cvxpy import Problem, Variable

# A bound below this fraction of the other terms in its row is lost in the solver's tolerance.
_RESOLUTION = 1e-6
# Solvers cope with a solution this much larger than expected.
_HEADROOM = 100


@dataclass(frozen=True, eq=False)
class Scaling:
    """The solver sees the variables `x / columns` and the objective divided by `cost`.

    The rows pass through `rotation`, `factors` and the rotation back, one after the other: the
    product of the three would lose the smaller side of a rotated cone to rounding.
    `resolved` is False if a bound is too small beside its variables for the solver to see it.
    """

    rotation: sparse.csr_array
    factors: sparse.csr_array
    columns: Array
    cost: float
    resolved: bool

    @classmethod
    def of(cls, data: dict[str, Any], solver: str, known: Sequence["Variable"]) -> "Scaling":
        """For CVXPY's `data` for Clarabel or SCS. The variables `known` are of size 1, and the
        last of them is the error, against which the objective is measured."""
        cones = _Cones.of(data, solver)
        terms = abs(cones.rotation @ sparse.csr_array(data["A"]))
        constants = abs(cones.rotation @ data["b"])
        is_known = np.zeros(terms.shape[1], bool)
        is_error = is_known.copy()
        for variable in known:
            first = data["param_prob"].var_id_to_col.get(variable.id)
            if first is not None:
                is_known[first : first + variable.size] = True
                is_error[first] = variable is known[-1]

        # Linear rows that fail at x = 0 by far show that the solution is far away.
        numbers = np.arange(len(constants))
        is_equality = numbers < data["dims"].zero
        is_linear = numbers < data["dims"].zero + data["dims"].nonneg
        map_terms = terms @ is_known.astype(float)
        only_map = (map_terms > 0) & (terms @ (~is_known).astype(float) == 0)
        failing = only_map & (is_equality | (is_linear & (data["b"] < 0)))
        distance = (constants[failing] / map_terms[failing]).max(initial=0)
        columns = is_known * max(1.0, distance / _HEADROOM)

        columns = _spread_sizes(terms, constants, cones, columns)
        sizes = np.maximum(_largest_terms(terms, columns), constants)
        is_bound = is_linear & ~is_equality & (map_terms == 0) & (data["b"] > 0)
        resolved = not (constants < _RESOLUTION * sizes)[is_bound].any()

        costs = abs(data["c"]) * columns
        cost = costs[is_error].sum() or costs.max()
        if not cost and "P" in data:
            cost = (data["P"].diagonal() * columns**2).max()
        return cls(cones.rotation, cones.normalisation(sizes), columns, float(cost or 1), resolved)

    def applied(self, data: dict[str, Any]) -> dict[str, Any]:
        """A copy of `data` for the scaled program."""
        columns = sparse.diags_array(self.columns)
        scaled = dict(data)
        scaled["A"] = sparse.csc_array(self._rows(data["A"]) @ columns).sorted_indices()
        scaled["b"] = self._rows(data["b"])
        scaled["c"] = data["c"] * self.columns / self.cost
        if "P" in data:
            scaled["P"] = sparse.csc_array(columns @ data["P"] @ columns / self.cost)
        return scaled

    def primal(self, scaled: Array) -> Array:
        return self.columns * np.asarray(scaled)

    def dual(self, scaled: Array) -> Array:
        rotated = self._back().T @ np.asarray(scaled)
        return self.cost * (self.rotation.T @ (self.factors.T @ rotated))

    def _rows(self, values: Array | sparse.sparray) -> Array | sparse.sparray:
        return self._back() @ (self.factors @ (self.rotation @ values))

    def _back(self) -> sparse.csr_array:
        """The inverse of `rotation`, which is symmetric and has orthogonal rows."""
        return sparse.diags_array(1 / self.rotation.power(2).sum(axis=1)) @ self.rotation


def expected_sizes(program: "Problem", known: Sequence["Variable"]) -> dict[int, Array]:
    """The size of each variable of a program, by its id, if those `known` are of size 1."""
    from cvxpy import SolverError

    try:
        data = program.get_problem_data("CLARABEL")[0]
    except SolverError:  # integer variables
        return {}
    columns = Scaling.of(data, "clarabel", known).columns
    sizes = {}
    for variable in data["param_prob"].variables:
        first = data["param_prob"].var_id_to_col[variable.id]
        sizes[variable.id] = columns[first : first + variable.size]
    return sizes


@dataclass(frozen=True, eq=False)
class _Cones:
    """Which rows may be scaled, and how, without a change to their cone.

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
    def of(cls, data: dict[str, Any], solver: str) -> "_Cones":
        dims = data["dims"]
        matrix = sparse.csr_array(data["A"])
        groups = np.arange(matrix.shape[0])
        links: list[tuple[int, int, int, float]] = []
        rotated = []
        row = dims.zero + dims.nonneg
        for size in dims.soc:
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
                links.append((diagonal[first[entry]], diagonal[second[entry]], row + entry, 0.5))
            row += len(first)
        exponential = row + 3 * np.arange(dims.exp)
        groups[exponential + 1] = exponential
        row += 3 * dims.exp
        for power in dims.p3d:
            links.append((row, row + 1, row + 2, power))
            row += 3
        groups[row:] = row  # any cone allows one factor for all its rows

        heads = np.array(rotated, int)
        rotation = sparse.lil_array(sparse.eye_array(len(groups)))
        rotation[heads, heads + 1] = 1
        rotation[heads + 1, heads] = 1
        rotation[heads + 1, heads + 1] = -1
        table = np.reshape(links, (-1, 4))
        lefts, rights, means = table[:, :3].T.astype(int)
        return cls(groups, lefts, rights, means, table[:, 3], rotation.tocsr(), exponential)

    def largest(self, sizes: Array) -> Array:
        """For each row, the largest of `sizes` in its group."""
        largest = np.zeros(len(sizes))
        np.maximum.at(largest, self.groups, sizes)
        return largest[self.groups]

    def implied(self, sizes: Array, constants: Array, guess: bool) -> Array:
        """The size of each row, from the `sizes` of its terms in the variables sized so far.

        It is 0 where nothing follows yet. With `guess`, the two sides of a mean that are both
        unknown are taken to be as large as that mean.
        """
        varying = self.largest(sizes) > 0
        sizes = self.largest(np.maximum(sizes, constants))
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
            np.maximum.at(implied, own, ~varying[own] * partner * ratio ** (1 / power))
        np.maximum.at(implied, self.means, (reached & ~varying[self.means]) * self._mean(sizes))
        return self.largest(implied)

    def normalisation(self, sizes: Array) -> sparse.csr_array:
        """The map of the cones onto themselves that takes rows of these `sizes` to 1 or less."""
        sizes = self.largest(sizes)
        factors = np.where(sizes > 0, sizes, 1)
        # Where a mean is larger than its two sides allow, both sides give way.
        excess = sizes[self.means] / self._mean(factors)
        lift = np.ones(len(sizes))
        np.maximum.at(lift, self.lefts, excess)
        np.maximum.at(lift, self.rights, excess)
        factors *= lift
        factors[self.means] = self._mean(factors)
        factors = factors[self.groups]

        scaling = sparse.lil_array(sparse.diags_array(1 / factors))
        # `y exp(x / y) ≤ z` lets z have a factor of its own, if x moves by y times its logarithm.
        first = self.exponential
        if len(first):
            scaling[first, first + 1] = np.log(factors[first] / factors[first + 2]) / factors[first]
        return sparse.csr_array(scaling)

    def _mean(self, sizes: Array) -> Array:
        return sizes[self.lefts] ** self.powers * sizes[self.rights] ** (1 - self.powers)


def _spread_sizes(
    terms: sparse.csr_array, constants: Array, cones: _Cones, columns: Array
) -> Array:
    """Fill in the zeros of `columns`: a variable is as large as it must be to matter in its rows.

    `terms` and `constants` are the absolute values of A and b.
    """
    by_column = sparse.csr_array(terms.T)
    while not columns.all():
        sizes = _largest_terms(terms, columns)
        # Constants alone are the last resort, since a bound may be far from the solution.
        for rows in (
            cones.implied(sizes, constants, guess=False),
            cones.implied(sizes, constants, guess=True),
            cones.largest(constants),
        ):
            coefficients = _largest_terms(by_column, (rows > 0).astype(float))
            found = (columns == 0) & (coefficients > 0)
            if found.any():
                needed = _largest_terms(by_column.sign(), rows)
                columns[found] = needed[found] / coefficients[found]
                break
        else:
            columns[columns == 0] = 1
    return columns


def _largest_terms(matrix: sparse.csr_array, sizes: Array) -> Array:
    """`max_j matrix[i, j] · sizes[j]` for each row i."""
    return (matrix @ sparse.diags_array(sizes)).max(axis=1).toarray().ravel()


def _same_variables(matrix: sparse.csr_array, first: int, second: int) -> bool:
    one = matrix.indices[matrix.indptr[first] : matrix.indptr[first + 1]]
    other = matrix.indices[matrix.indptr[second] : matrix.indptr[second + 1]]
    return len(one) > 0 and np.array_equal(one, other)
