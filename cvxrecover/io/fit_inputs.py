"""The product, groups, noise and prices that go with snapshots, from their own files."""

import codecs
import os
from pathlib import Path

import numpy as np
from scipy import sparse

from cvxrecover._checks import Array
from cvxrecover.errors import InputError
from cvxrecover.geometry.layout import PRODUCTS, Layout
from cvxrecover.io.files import PathLike, existing
from cvxrecover.io.formats.arrays import is_vector, whole
from cvxrecover.io.formats.base import Matrix
from cvxrecover.io.matrices import read_matrix
from cvxrecover.io.snapshots import Snapshots


def load_product(snapshots: Snapshots, product: PathLike | None = None) -> str | Matrix:
    """What `fit` takes as `product` for these snapshots, together with their layout.

    Args:
        snapshots: What `read_snapshots` returned.
        product: "euclidean", "l2", "h1", or a file of weights or of a Gram matrix; `FILE:NAME`
            picks one of several. The file may include the masked sites. By default it is a
            store's own product, else "euclidean".

    Returns:
        The name of one of the layout's products; or n weights or an (n, n) matrix, without the
        masked sites and with each field divided by its scale.

    Raises:
        InputError: If `product` is neither a name nor a file, or does not fit the snapshots.

    Example:
        >>> np.savez("flow.npz", u=np.eye(2), p=np.eye(2))
        >>> np.save("weights.npy", [1.0, 2.0, 100.0, 200.0])
        >>> data = cr.read_snapshots("flow.npz", "u,p", scale={"p": 10})
        >>> load_product(data, "weights.npy").round(6).tolist()
        [1.0, 2.0, 1.0, 2.0]
    """
    layout = snapshots.layout
    if product is None:
        if snapshots.product is None:
            return "euclidean"
        return _divide_by_scales(snapshots.product, layout)
    text = os.fspath(product)
    if text.lower() in PRODUCTS:
        return text.lower()
    return _divide_by_scales(_read_product(text, layout), layout)


def _read_product(path: str, layout: Layout) -> Matrix:
    without_member = path.rpartition(":")[0]
    if not (Path(path).exists() or Path(without_member).is_file()):
        reason = f"is not {', '.join(PRODUCTS)} or a file"
        raise InputError(reason, subject=f"--product {path}", code="not-found")
    stored = read_matrix(path)
    gram = whole(stored).ravel() if is_vector(stored) else sparse.csr_array(stored)
    present = layout.present
    includes_masked_sites = set(gram.shape) == {len(present)} and not present.all()
    if includes_masked_sites:
        gram = gram[present] if gram.ndim == 1 else gram[present][:, present]
    if set(gram.shape) != {layout.size}:
        raise InputError(
            f"has shape {gram.shape}, but a snapshot has {layout.size} values; "
            "if the snapshots are columns, pass --snapshots-in columns",
            path=path,
        )
    return gram


def _divide_by_scales(gram: Matrix, layout: Layout) -> Matrix:
    """S⁻¹ K S⁻¹, where the diagonal matrix S holds the scale of each value's field."""
    inverse_squares = layout.product("euclidean")  # the diagonal of S⁻², or None if S = I
    if inverse_squares is None:
        return gram
    if gram.ndim == 1:
        return gram * inverse_squares
    inverse_scales = sparse.diags_array(np.sqrt(inverse_squares))
    return inverse_scales @ gram @ inverse_scales


def load_groups(path: PathLike, snapshots: Snapshots) -> list[str]:
    """What `fit` takes as `groups`, from a text file.

    Args:
        path: A file in UTF-8 or UTF-16 with one label a line, and no header.
        snapshots: What `read_snapshots` returned.

    Returns:
        One label for each snapshot.

    Raises:
        InputError: If the file is missing, or has another number of labels.

    Example:
        >>> np.save("runs.npy", np.ones((3, 5)))
        >>> np.savetxt("groups.txt", ["cold", "cold", "hot"], fmt="%s")
        >>> load_groups("groups.txt", cr.read_snapshots("runs.npy"))
        ['cold', 'cold', 'hot']
    """
    content = existing(path).read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Bytes of another code page are escaped, so that different labels stay different.
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="backslashreplace")
    labels = [line.strip() for line in text.splitlines() if line.strip()]
    count = len(snapshots.values)
    if len(labels) != count:
        raise InputError(
            f"has {len(labels)} lines; give one label for each of the {count} snapshots, "
            "and no header",
            path=path,
        )
    return labels


def load_noise(path: PathLike) -> Matrix:
    """What `fit` takes as `noise`, from a file.

    Args:
        path: A file with one row or column of standard deviations, or with a covariance matrix.

    Returns:
        The standard deviations (m,), or the covariance (m, m).

    Raises:
        InputError: If the file holds no array of numbers.

    Example:
        >>> np.savetxt("noise.csv", [0.1, 0.2])
        >>> load_noise("noise.csv").tolist()
        [0.1, 0.2]
    """
    stored = read_matrix(path)
    return whole(stored).ravel() if is_vector(stored) else stored


def load_prices(path: PathLike, candidate_count: int) -> Array:
    """What `place_sensors` takes as `costs`, from a file.

    Args:
        path: A file with one row or column of numbers.
        candidate_count: How many it must have.

    Returns:
        The price of each candidate.

    Raises:
        InputError: If the file holds anything else.

    Example:
        >>> np.savetxt("costs.csv", [9, 1, 9])
        >>> load_prices("costs.csv", 3).tolist()
        [9.0, 1.0, 9.0]
    """
    stored = read_matrix(path)
    if not is_vector(stored) or np.prod(stored.shape) != candidate_count:
        raise InputError(
            f"has shape {stored.shape}; give one column, with a cost for each of the "
            f"{candidate_count} candidates",
            path=path,
        )
    return whole(stored).ravel()
