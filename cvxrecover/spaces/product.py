"""The inner product `⟨u, v⟩ = u K vᵀ` in which errors are measured."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky

from cvxrecover._checks import Array, MatrixLike, finite_sparse, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout, LayoutLike

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

# How much K may differ from its transpose, as a fraction of its largest entry.
_ASYMMETRY_IN_SINGLE_PRECISION = 1e-6
_ASYMMETRY_IN_DOUBLE_PRECISION = 1e-9
# A matrix with a larger fraction of nonzero entries is kept dense.
_DENSE_FRACTION = 0.2


@record("product")
@dataclass(frozen=True, eq=False)
class Product:
    """An inner product `u K vᵀ` of fields with n values.

    Attributes:
        gram: K, as None for the identity, as its diagonal (n,), or as a dense or sparse matrix.
        name: The name of its norm, such as "L² norm", where that is known.
    """

    gram: Array | sparse.csr_array | None = None
    name: str = ""

    @property
    def norm_name(self) -> str:
        """What to call the norm, after "the"."""
        if self.name:
            return self.name
        if self.gram is None:
            return "Euclidean norm"
        if self.gram.ndim == 1:
            return "norm of the given weights"
        return "norm of the given product"

    def apply(self, fields: Array) -> Array:
        """`fields @ K`, for fields (k, n). If K is the identity, this is `fields`, not a copy."""
        if self.gram is None:
            return fields
        if self.gram.ndim == 1:
            return fields * self.gram
        return (self.gram @ fields.T).T

    def squared_norms(self, fields: Array) -> Array:
        """`u K uᵀ` for each row u of `fields` (k, n)."""
        squares = np.einsum("ij,ij->i", self.apply(fields), fields)
        return np.maximum(squares, 0)  # rounding can make a tiny one negative

    def representers(self, functionals: sparse.csr_array) -> Array:
        """The Riesz representers `L K⁻¹` (m, n) of the functionals L (m, n).

        Row i is the field ω with `⟨ω, u⟩ = L[i] @ u` for all u.
        """
        rows = functionals.toarray()
        if self.gram is None:
            return rows
        if self.gram.ndim == 1:
            return rows / self.gram
        factor = self.factorised()
        if isinstance(factor, np.ndarray):
            return cho_solve((factor, False), rows.T).T  # False: the factor is upper triangular
        return factor.solve(rows.T).T

    def white_noise(self, count: int, size: int, rng: np.random.Generator) -> Array:
        """Random rows w (count, size) of covariance K, so that the mean of `(w·u)²` is `‖u‖²`."""
        noise = rng.standard_normal((count, size))
        if self.gram is None:
            return noise
        if self.gram.ndim == 1:
            return noise * np.sqrt(self.gram)
        factor = self.factorised()
        if isinstance(factor, np.ndarray):
            return noise @ factor
        # In the order of the factorisation K is L D Lᵀ, so `L √D noise` has that covariance.
        scaled = noise * np.sqrt(factor.U.diagonal())
        reordered = factor.L @ scaled.T
        return reordered[factor.perm_c].T

    def factorised(self) -> "Array | SuperLU":
        """The upper Cholesky factor of a dense K, or the LU factors of a sparse K.

        They are computed once.

        Raises:
            InputError: If K is not positive definite.
        """
        return self._factor

    @cached_property
    def _factor(self) -> "Array | SuperLU":
        return _factorise(self.gram)

    def __getstate__(self) -> dict[str, object]:
        return {"gram": self.gram, "name": self.name}  # the factorisation cannot be copied


def _factorise(matrix: Array | sparse.csr_array) -> "Array | SuperLU":
    """Factorise a symmetric matrix. Its pivots show whether it is positive definite."""
    try:
        if sparse.issparse(matrix):
            factor, pivots = _sparse_factor(matrix)
        else:
            factor = cholesky(matrix)
            pivots = factor.diagonal() ** 2
    except (RuntimeError, np.linalg.LinAlgError):
        raise _not_definite() from None
    diagonal = matrix.diagonal()
    # A singular matrix may get pivots of this relative size in place of zeros.
    rounding = 4 * np.finfo(float).eps * len(diagonal)
    if (diagonal <= 0).any() or (pivots <= rounding * diagonal).any():
        raise _not_definite()
    return factor


def _sparse_factor(matrix: sparse.csr_array) -> "tuple[SuperLU, Array]":
    """The LU factors of a symmetric matrix, and the pivot of each of its rows."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    if not np.array_equal(factor.perm_r, factor.perm_c):
        raise _not_definite()  # rows are exchanged only at a zero pivot
    # With no row exchanges, the diagonal of U holds the pivots D of K = L D Lᵀ.
    return factor, factor.U.diagonal()[factor.perm_c]


def _not_definite() -> InputError:
    return InputError(
        "the product is not positive definite: it is indefinite or singular. A stiffness "
        "matrix alone is singular; add the mass matrix, or apply the Dirichlet conditions"
    )


# What may be given as a product: None (Euclidean), a name such as "l2", n weights or a matrix.
ProductLike: TypeAlias = Product | str | MatrixLike | None


def as_product(
    product: ProductLike, size: int, layout: LayoutLike | None = None, *, factorise: bool = True
) -> Product:
    """The product that a user has given, checked against the snapshots.

    Args:
        product: None or "euclidean", n positive weights, or a symmetric positive definite matrix
            (n, n). With a `layout` it may also be "l2" or "h1". A `Product` is not checked again.
        size: n, the number of values in a snapshot.
        layout: Where those values lie, if that is known.
        factorise: Whether to factorise a matrix now, which checks that it is definite.

    Raises:
        InputError: If the product is none of these, or has another size.
    """
    name = ""
    if isinstance(product, str):
        if layout is None and product != "euclidean":
            raise InputError(
                f"the product {product!r} needs a mesh: pass layout=, or give weights or a matrix"
            )
        layout = Layout.of(layout, size)
        name = layout.norm_name(product)
        product = layout.product(product)
    if product is None:
        return Product()
    if isinstance(product, Product):
        return product

    gram: Array | sparse.sparray = product
    if not sparse.issparse(gram):
        gram = real_array(gram, "product")
    if gram.shape not in ((size,), (size, size)):
        raise InputError(
            f"the product has shape {gram.shape}, but a snapshot has {size} values: it must be "
            f"({size},) or ({size}, {size}). Are the snapshots transposed? Each must be a row"
        )
    if gram.ndim == 1:
        return Product(_positive_weights(gram), name)
    single_precision = getattr(product, "dtype", None) == np.float32
    checked = Product(_symmetric_matrix(gram, single_precision), name)
    if factorise:
        checked.factorised()
    return checked


def _positive_weights(given: MatrixLike) -> Array:
    weights = real_array(given, "product").copy()
    require_finite(weights, "product")
    if weights.min() <= 0:
        raise InputError(
            f"the product is not positive definite: weight {weights.argmin()} is "
            f"{weights.min():g}, and every weight must be positive"
        )
    return weights


def _symmetric_matrix(given: MatrixLike, single_precision: bool) -> Array | sparse.csr_array:
    """A matrix that is symmetric up to rounding, made exactly so."""
    matrix = finite_sparse(given, "product")
    asymmetry = abs(matrix - matrix.T).max()
    allowed = _ASYMMETRY_IN_SINGLE_PRECISION if single_precision else _ASYMMETRY_IN_DOUBLE_PRECISION
    if asymmetry > allowed * abs(matrix).max():
        raise InputError(
            f"the product is not symmetric: K and its transpose differ by up to {asymmetry:.3g}. "
            "Apply Dirichlet conditions to its columns as well as its rows"
        )
    matrix = (matrix + matrix.T) / 2
    matrix.eliminate_zeros()
    if matrix.nnz > _DENSE_FRACTION * matrix.shape[0] ** 2:
        return matrix.toarray()
    return matrix
