"""KernelGraphTransformer against the stored graph, and as the input of other estimators."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import BEYOND_DENSE, blobs, spectral_error, weights
from scipy.sparse.csgraph import connected_components
from sklearn.cluster import SpectralClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline

from skgeograph import KernelGraphTransformer, SparsifiedSpectralClustering, kernels

X, Y = blobs(600, radius=3.5)
LATER = blobs(60, radius=3.5, seed=1)[0]
STUDENT = kernels.Student(1.0, 2.0)

both_kernels = pytest.mark.parametrize("kernel", ["auto", STUDENT], ids=["auto", "student"])


def transformer(kernel, **params):
    return KernelGraphTransformer(kernel=kernel, random_state=0, **params)


@both_kernels
def test_the_graph_is_sparse_symmetric_and_without_loops(kernel):
    H = transformer(kernel).fit_transform(X)
    assert isinstance(H, sp.csr_array) and H.indices.dtype == H.indptr.dtype == np.int32
    assert H.nnz < 600**2 / 4 and H.data.min() > 0 and not H.diagonal().any()
    assert abs(H - H.T).max() <= 1e-12 * H.max()


@pytest.mark.parametrize("eps", [0.3, 0.6])
def test_a_named_kernel_is_kept_within_eps(eps):
    H = transformer(STUDENT, eps=eps).fit_transform(X)
    assert spectral_error(H, weights(X, STUDENT)) <= eps
    assert H.nnz / 2 <= 600 * np.log(600) / eps**2


def test_an_edge_is_multiplied_by_the_weights_of_its_ends():
    counts = np.arange(600) % 4
    H, kept = transformer(STUDENT).fit_transform(X, sample_weight=counts).toarray(), counts > 0
    W = weights(X, STUDENT) * np.outer(counts, counts)
    assert not H[~kept].any()
    assert spectral_error(H[kept][:, kept], W[kept][:, kept]) <= 0.3


def test_a_locally_scaled_kernel_is_its_documented_formula():
    points = np.random.default_rng(0).random((200, 2))
    z = ((points[:, None] - points) ** 2).sum(axis=2)
    ranks, scales = z.argsort(axis=1).argsort(axis=1), np.sqrt(np.sort(z, axis=1)[:, 4])
    densities = np.minimum(1, np.median(scales) / scales)
    given = (1 + z / np.outer(scales, scales)) ** -3.0 * np.outer(densities, densities) ** 2
    given *= (ranks >= 1) & (ranks <= 9)
    H = transformer(kernels.LocallyScaled(9, 4, 3.0, 2.0)).fit_transform(points)
    assert_allclose(H.toarray(), (given + given.T) / 2)


@both_kernels
def test_training_rows_among_new_ones_get_their_own_edges(kernel):
    model = transformer(kernel).fit(X)
    rows = model.transform(np.vstack([LATER[:1], X[7], LATER[1:2], X[3]]))
    assert rows.indices.dtype == np.int32
    assert_array_equal(rows[[1, 3]].toarray(), model.affinity_matrix_[[7, 3]].toarray())
    assert_array_equal(rows[[0, 2]].toarray(), model.transform(LATER[:2]).toarray())


def test_a_new_row_keeps_its_total_weight_and_its_heaviest_edges():
    rows, exact = transformer(STUDENT).fit(X).transform(LATER).toarray(), STUDENT(LATER, X)
    heavy = exact > exact.sum(axis=1, keepdims=True) / 40
    assert heavy.any() and (rows > 0).mean() < 0.5
    assert_allclose(rows.sum(axis=1), exact.sum(axis=1))
    assert_allclose(rows[heavy], exact[heavy])


def test_a_new_row_feels_a_column_that_was_constant_in_the_fit():
    flat, above = np.column_stack([X, np.zeros(600)]), np.column_stack([LATER, np.full(60, 3.0)])
    totals = transformer(STUDENT).fit(flat).transform(above).sum(axis=1)
    assert_allclose(totals, STUDENT(above, flat).sum(axis=1))


def test_many_copies_of_a_row_stay_connected_with_few_edges():
    points = np.vstack([np.zeros((BEYOND_DENSE, 2)), np.random.default_rng(0).normal(size=(99, 2))])
    H = transformer("auto").fit_transform(points)
    assert connected_components(H)[0] == 1 and H.nnz < 100 * len(points)


def test_the_graph_feeds_scikit_learn():
    peer = SpectralClustering(3, affinity="precomputed", random_state=0)
    assert adjusted_rand_score(Y, make_pipeline(transformer(STUDENT), peer).fit_predict(X)) > 0.95


@both_kernels
def test_a_pipeline_through_the_graph_predicts_new_rows(kernel):
    clustering = SparsifiedSpectralClustering(3, kernel="precomputed", random_state=0)
    predicted = make_pipeline(transformer(kernel), clustering).fit(X).predict(LATER)
    assert adjusted_rand_score(Y[:60], predicted) > 0.9
