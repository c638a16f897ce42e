"""The eigensolvers, sampler and landmarks behind kernel PCA, against known spectra."""

from collections import Counter
from functools import partial, reduce

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, eigsh

from skgeograph.engine.kernel_pca.signs import _sign, sign_candidates
from skgeograph.engine.linalg.eigh import lapack_eigenpairs, matrix_eigenpairs, thin_product
from skgeograph.engine.linalg.lanczos import largest_eigenpairs
from skgeograph.engine.regression.nystroem import (
    Moments,
    Span,
    block_moments,
    draw_rows,
    span_components,
)
from skgeograph.kernels import Gaussian
from skgeograph.utils.parallel import single_threaded_blas

SPECTRA = {
    "falling": lambda n: 0.8 ** np.arange(n),
    "repeated": lambda n: 0.7 ** (np.arange(n) // 3),
    "crowded": lambda n: np.linspace(1, 0, n),
    "flat with outliers": lambda n: np.r_[1.5, 1.2, np.ones(n - 2)],
    "mostly negative": lambda n: np.r_[0.5 ** np.arange(6), -30 * 0.5 ** np.arange(n - 6)],
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_block_lanczos_keeps_tol(name, tol):
    spectrum = SPECTRA[name](3000 if name != "crowded" else 300)
    start = np.random.default_rng(0).normal(size=(len(spectrum), 8))
    pairs = largest_eigenpairs(
        lambda V: spectrum[:, None] * V, start, 4, tol=tol, noise=1e-14, n_threads=1
    )
    assert pairs.settled
    np.testing.assert_allclose(pairs.values[:4], spectrum[:4], rtol=tol)
    np.testing.assert_allclose(pairs.images, spectrum[:, None] * pairs.vectors, atol=1e-12)


@single_threaded_blas()
def test_block_lanczos_finds_eigenvalues_just_above_a_large_cluster():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        spectrum = np.r_[1.04, 1.03, 1 + 0.003 * rng.normal(size=2988), rng.random(10)]
        apply = partial(np.multiply, spectrum[:, None])
        start = rng.normal(size=(3000, 13 if seed % 2 else 6))
        pairs = largest_eigenpairs(apply, start, 2, tol=1e-2, noise=1e-14, n_threads=1)
        np.testing.assert_allclose(pairs.values[:2], spectrum[:2], rtol=1e-2)


def test_block_lanczos_needs_fewer_products_than_arpack():
    spectrum, rng = 1 / np.arange(1, 3001), np.random.default_rng(0)
    products = Counter()

    def apply(solver, V):
        products[solver] += 1
        return (spectrum * V.T).T

    start = rng.normal(size=(3000, 14))
    largest_eigenpairs(partial(apply, "block"), start, 10, tol=1e-4, noise=0, n_threads=1)
    operator = LinearOperator((3000, 3000), partial(apply, "arpack"), dtype=float)
    eigsh(operator, 10, which="LA", v0=start[:, 0], tol=1e-2)
    assert 3 * products["block"] <= products["arpack"]


def test_sign_candidates_of_blocks_give_the_sign_of_all_rows():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        scores, keys = rng.uniform(-1, 1, (5000, 1)) ** 3, rng.random(5000)
        blocks = np.array_split(np.arange(5000), 7)
        kept = np.concatenate([rows[sign_candidates(scores[rows], keys[rows])] for rows in blocks])
        assert len(kept) < 100
        assert _sign(scores[kept, 0], keys[kept]) == _sign(scores[:, 0], keys)


def test_a_trusted_start_takes_one_product():
    spectrum, products = SPECTRA["falling"](500), []
    start = np.eye(500, 8) + 1e-5 * np.random.default_rng(0).normal(size=(500, 8))

    def apply(V):
        products.append(V)
        return spectrum[:, None] * V

    pairs = largest_eigenpairs(apply, start, 4, tol=1e-4, noise=0, n_threads=1, trust_start=True)
    assert len(products) == 1
    np.testing.assert_allclose(pairs.values[:4], spectrum[:4], rtol=1e-4)


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("n", [50, 300, 700])
def test_a_stored_matrix_loses_no_repeated_eigenvalue(name, n):
    spectrum, rng = SPECTRA[name](n), np.random.default_rng(0)
    pairs = matrix_eigenpairs(np.diag(spectrum), 4, 1e-7, 1e-14, 1, rng, spare=False)
    np.testing.assert_allclose(pairs.values[:4], spectrum[:4], rtol=1e-7)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("count", [1, 7, 60])
def test_lapack_reads_the_lower_triangle_and_leaves_the_matrix_alone(count, order):
    A = np.asarray(np.random.default_rng(0).normal(size=(60, 60)), order=order)
    A.flags.writeable = False
    symmetric = np.tril(A) + np.tril(A, -1).T
    values, vectors = lapack_eigenpairs(A, count)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(symmetric)[::-1][:count])
    np.testing.assert_allclose(symmetric @ vectors, vectors * values, atol=1e-12)


def test_a_thin_product_covers_rows_left_over():
    rng = np.random.default_rng(0)
    A, V = rng.normal(size=(1003, 900)), rng.normal(size=(900, 20))
    np.testing.assert_allclose(thin_product(A, V, 2), A @ V, atol=1e-11)


def test_rows_are_drawn_with_the_stated_chances():
    importance, rng, totals = (
        np.r_[0, 1000, np.arange(1.0, 19)],
        np.random.default_rng(0),
        np.zeros(20),
    )
    for _ in range(3000):
        rows, chances = draw_rows(importance, 8, rng)
        totals[rows] += 1 / chances
    np.testing.assert_allclose(totals / 3000, importance > 0, atol=0.3)
    assert totals[1] == 3000


def test_moments_of_blocks_add_up_to_the_nystroem_answer():
    rng = np.random.default_rng(0)
    X, kernel = rng.normal(size=(200, 6)), Gaussian(0.2)
    span = Span.of(kernel, X[np.arange(40) % 30], np.ones(40))
    assert len(span.landmarks) == 30
    blocks = [
        block_moments(span, span.block(part), np.ones(len(part))) for part in np.split(X, [7, 90])
    ]
    values, coefficients, offset = span_components(
        span, reduce(Moments.plus, blocks), 3, 7, 1e-9, 1, rng
    )
    C = kernel(X, X[:30])
    C -= C.mean(axis=0)
    expected = np.linalg.eigvalsh(C @ np.linalg.solve(kernel(X[:30]), C.T))[::-1]
    np.testing.assert_allclose(values[:3], expected[:3], rtol=1e-8)
    np.testing.assert_allclose(((span.block(X) @ coefficients - offset) ** 2).sum(axis=0), values)
