import numpy as np
import pytest
from scipy import linalg, sparse

from cvxrecover.spaces.bases import nested_basis
from cvxrecover.spaces.product import as_product
from cvxrecover.spaces.reduction import reduce_snapshots

SIZE = 400
LAPLACIAN = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
PRODUCTS = {
    "euclidean": (None, np.eye(SIZE)),
    "weights": (np.logspace(-3, 3, SIZE), np.diag(np.logspace(-3, 3, SIZE))),
    "sparse": (LAPLACIAN, LAPLACIAN.toarray()),
    "dense": (np.eye(SIZE) + 0.5, np.eye(SIZE) + 0.5),
}


def decaying(count, size=SIZE, rate=0.9, seed=0):
    rng = np.random.default_rng(seed)
    rank = min(size, 300)
    coefficients = rng.normal(size=(count, rank)) * rate ** np.arange(rank)
    return 3 + coefficients @ rng.normal(size=(rank, size))


@pytest.mark.parametrize("name", PRODUCTS)
def test_coordinates_and_remainders_are_an_orthogonal_split(name):
    given, gram = PRODUCTS[name]
    product = as_product(given, SIZE)
    snapshots = decaying(1200)
    functionals = sparse.csr_array(np.random.default_rng(1).normal(size=(3, SIZE))[[0, 1, 2, 0]])
    representers = product.representers(functionals)
    np.testing.assert_allclose(representers @ gram, functionals.toarray(), atol=1e-8)
    found = reduce_snapshots(snapshots, product, include=representers)
    basis = found.space.basis
    rest = snapshots - found.space.decode(found.coordinates)
    np.testing.assert_allclose(basis @ gram @ basis.T, np.eye(len(basis)), atol=1e-11)
    np.testing.assert_allclose(
        np.sqrt(np.sum(rest @ gram * rest, axis=1)), found.projection_errors, atol=1e-10
    )
    assert abs(functionals @ rest.T).max() < 1e-9
    assert (abs(rest) <= found.pointwise_projection_errors + 1e-12).all()
    assert found.projection_errors.max() <= 2e-6 * np.linalg.norm(found.coordinates, axis=1).max()
    assert len(basis) < 200


@pytest.mark.parametrize("name", PRODUCTS)
def test_white_noise_has_the_products_covariance(name):
    given, gram = PRODUCTS[name]
    rng = np.random.default_rng(0)
    fields = np.vstack([np.sin(np.linspace(0, np.pi, SIZE)), rng.normal(size=SIZE)])
    probes = as_product(given, SIZE).white_noise(4000, SIZE, rng)
    np.testing.assert_allclose(
        np.mean((probes @ fields.T) ** 2, axis=0), np.diag(fields @ gram @ fields.T), rtol=0.1
    )


def test_data_of_full_rank_is_truncated_to_its_leading_modes():
    noise = 1e-3 * np.random.default_rng(2).normal(size=(1600, 1300))
    snapshots = decaying(1600, 1300, 0.7) + noise
    found = reduce_snapshots(snapshots, as_product(None, 1300))
    rest = snapshots - found.space.decode(found.coordinates)
    assert len(found.space.basis) <= 1025
    np.testing.assert_allclose(np.linalg.norm(rest, axis=1), found.projection_errors, atol=1e-12)
    assert found.projection_errors.max() < 1e-3 * np.sqrt(1300)


@pytest.mark.parametrize("kind", ["pod", "greedy"])
def test_nested_bases_against_lapack(kind):
    points = decaying(80, 30, 0.5)
    expected = (
        np.linalg.svd(points)[2] if kind == "pod" else linalg.qr(points.T, pivoting=True)[0].T
    )
    found = nested_basis(points, np.zeros(80), kind, 20)
    np.testing.assert_allclose(abs(np.sum(found.vectors * expected[:20], axis=1)), 1, rtol=1e-6)
    distances = [np.linalg.norm(points @ expected[n:].T, axis=1).max() for n in range(21)]
    np.testing.assert_allclose(found.decay, distances, rtol=1e-6)
