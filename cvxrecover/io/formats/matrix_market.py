"""Matrix Market files, which SciPy reads."""

from pathlib import Path

from scipy import sparse

from cvxrecover.io.files import either_sparse_class, reading, require_memory
from cvxrecover.io.formats.arrays import checked_sparse
from cvxrecover.io.formats.base import Format, Matrix


def _read_matrix(file: Path, name: str | None) -> Matrix:
    """The file holds a single matrix, so `name` is not used."""
    from scipy.io import mminfo, mmread

    with reading(file, "Matrix Market"), either_sparse_class():
        _, _, entries, *_ = mminfo(file)
        require_memory(2 * entries, "the matrix")  # the values and their indices
        matrix = mmread(file)
        return checked_sparse(matrix) if sparse.issparse(matrix) else matrix


MATRIX_MARKET = Format(
    name="Matrix Market",
    suffixes=(".mtx",),
    signatures=(b"%%MatrixMarket",),
    read_matrix=_read_matrix,
)
