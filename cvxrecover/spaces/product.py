"""The inner product `⟨u, v⟩ = u K vᵀ` in which errors are measured."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import cho_solve, cholesky

from cvxrecover._checks import Array, finite_sparse, real_array, require_finite
from cvxrecover._records import record
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import Layout


@record("product")
@dataclass(frozen=True, eq=False)
class Product:
    """K is the identity (`gram` None), a diagonal given as a vector, or a matrix.

    `name` is that of its norm, such as "L² norm", where that is known.
    """

    gram: Any = None
    name: str = ""

    @property
    def norm_name(self) -> str:
        """What to call the norm, after "the"."""
        if self.name or self.gram is None:
            return self.name or "Euclidean norm"
        return "norm of the given weights" if self.gram.ndim == 1 else "norm of the given product"

    def apply(self, fields: Array) -> Array:
        """`fields @ K`, for fields as rows."""
        if self.gram is None:
            return fields
        if self.gram.ndim == 1:
            return fields * self.gram
        return (self.gram @ fields.T).T

    def squared_norms(self, fields: Array) -> Array:
        return np.maximum(np.einsum("ij,ij->i", self.apply(fields), fields), 0)

    def representers(self, functionals: Any) -> Array:
        """Rows `ω_i` with `⟨ω_i, u⟩ = ℓ_i(u)` for all u: `L K⁻¹`, for a sparse L (m, n)."""
        rows = functionals.toarray()
        if self.gram is None:
            return rows
        if self.gram.ndim == 1:
            return rows / self.gram
        factor = self.factorised()
        dense = isinstance(factor, np.ndarray)
        return (cho_solve((factor, False), rows.T) if dense else factor.solve(rows.T)).T

    def white_noise(self, count: int, size: int, rng: np.random.Generator) -> Array:
        """Random rows w of covariance K, so that the mean of `(w·u)²` is `|u|²`."""
        noise = rng.standard_normal((count, size))
        if self.gram is None or self.gram.ndim == 1:
            return noise if self.gram is None else noise * np.sqrt(self.gram)
        factor = self.factorised()
        if isinstance(factor, np.ndarray):
            return noise @ factor
        return (factor.L @ (noise * np.sqrt(factor.U.diagonal())).T)[factor.perm_c].T

    def factorised(self) -> Any:
        """The Cholesky or LU factors of a matrix K, which also prove that it is definite."""
        if "_factor" not in self.__dict__:
            self.__dict__["_factor"] = self._factorise()
        return self.__dict__["_factor"]

    def _factorise(self) -> Any:
        from scipy.sparse.linalg import splu

        diagonal = self.gram.diagonal()
        try:
            if sparse.issparse(self.gram):
                # With no row exchanges, the diagonal of U holds the pivots of K = L D Lᵀ.
                options = {"SymmetricMode": True}
                factor = splu(
                    self.gram.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
                )
                unpivoted = np.array_equal(factor.perm_r, factor.perm_c)
                pivots = factor.U.diagonal()[factor.perm_c] * unpivoted
            else:
                factor = cholesky(self.gram)
                pivots = factor.diagonal() ** 2
        except (RuntimeError, np.linalg.LinAlgError):
            pivots = np.zeros(1)
        rounding = 4 * np.finfo(float).eps * len(diagonal)
        if (diagonal <= 0).any() or (pivots <= rounding * diagonal).any():
            raise InputError(
                "the product is not positive definite: it is indefinite or singular. A stiffness "
                "matrix alone is singular; add the mass matrix, or apply the Dirichlet conditions"
            )
        return factor

    def __getstate__(self) -> dict[str, Any]:
        return {"gram": self.gram, "name": self.name}  # the factorisation cannot be copied


# What may be given as a product: None (Euclidean), a name such as "l2", n weights or a matrix.
ProductLike: TypeAlias = Product | str | ArrayLike | sparse.sparray | sparse.spmatrix | None


def as_product(
    product: Any, size: int, layout: Layout | None = None, *, factorise: bool = True
) -> Product:
    """None, n weights or an (n, n) matrix, checked against snapshots of `size` values.

    With a `layout`, it may also be the name of one of its products.
    """
    name = ""
    if isinstance(product, str) and (layout is not None or product == "euclidean"):
        layout = Layout.of(layout, size)
        name = layout.norm_name(product)
        product = layout.product(product)
    if product is None:
        return Product()
    if isinstance(product, Product):
        return product
    if isinstance(product, str):
        raise InputError(
            f"the product {product!r} needs a mesh: pass layout=, or give weights or a matrix"
        )
    gram = product if sparse.issparse(product) else real_array(product, "product")
    if gram.shape not in ((size,), (size, size)):
        raise InputError(
            f"the product has shape {gram.shape}, but a snapshot has {size} values: it must be "
            f"({size},) or ({size}, {size}). Are the snapshots transposed? Each must be a row"
        )
    if gram.ndim == 1:
        weights = real_array(gram, "product").copy()
        require_finite(weights, "product")
        if weights.min() <= 0:
            raise InputError(
                f"the product is not positive definite: weight {weights.argmin()} is "
                f"{weights.min():g}, and every weight must be positive"
            )
        return Product(weights, name)
    matrix = finite_sparse(gram, "product")
    skew = abs(matrix - matrix.T).max()
    single = getattr(product, "dtype", None) == np.float32
    if skew > (1e-6 if single else 1e-9) * abs(matrix).max():
        raise InputError(
            f"the product is not symmetric: K and its transpose differ by up to {skew:.3g}. "
            "Apply Dirichlet conditions to its columns as well as its rows"
        )
    matrix = (matrix + matrix.T) / 2
    matrix.eliminate_zeros()
    checked = Product(matrix.toarray() if matrix.nnz > 0.2 * size**2 else matrix, name)
    if factorise:
        checked.factorised()
    return checked
