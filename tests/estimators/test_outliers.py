"""Far pairs, nodes without edges and empty documents do not spoil the answer for other rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import BEYOND_DENSE, blobs, distance_up_to_sign, first_labels
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

from skgeograph import (
    KernelGraphTransformer,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
)

EXPECTED = pytest.mark.filterwarnings("ignore:The graph has", "ignore:No label reaches")


def strip(n):
    return np.random.default_rng(0).random((n, 2)) * [1.7, 1]


def far_groups(count, size, distance):
    angles = 2 * np.pi * np.arange(count) / count
    centres = distance * np.column_stack([np.cos(angles), np.sin(angles)]) + [0.85, 0.5]
    jitter = 0.003 * np.random.default_rng(1).normal(size=(count * size, 2))
    return np.repeat(centres, size, axis=0) + jitter


def documents(n_empty):
    """Rows of length one on three topics, which share most words, and then empty rows."""
    rng, y = np.random.default_rng(0), np.arange(450) % 3
    words = np.hstack(
        [60 * y[:, None] + rng.integers(60, size=(450, 8)), rng.integers(180, 500, (450, 8))]
    )
    X = np.zeros((450 + n_empty, 500))
    np.put_along_axis(X[:450], words, 0.25, axis=1)
    return sp.csr_array(X), y


def embed(**params):
    return SparsifiedSpectralEmbedding(random_state=0, **params)


@pytest.mark.parametrize(("count", "size"), [(2, 2), (25, 2), (3, 6)])
def test_far_groups_leave_the_default_embedding_alone(count, size):
    X = np.pad(strip(900), [(0, 0), (0, count)])
    far = np.repeat(20 * np.eye(count, count + 2, 2), size, axis=0)
    far += 0.01 * np.random.default_rng(0).normal(size=far.shape)
    model = embed().fit(np.vstack([X, far]))
    assert distance_up_to_sign(model.embedding_[:900], embed().fit_transform(X)) < 0.1
    assert not model.outliers_[:900].any()
    assert np.abs(model.embedding_[900:]).max() < 1.1 * np.abs(model.embedding_[:900]).max()


@pytest.mark.parametrize("n", [600, BEYOND_DENSE])
@pytest.mark.parametrize("distance", [2.5, 100.0])
def test_a_named_kernel_says_that_it_sets_cut_off_pairs_aside(n, distance):
    X = strip(n)
    with pytest.warns(UserWarning, match="4 rows in tiny groups"):
        model = embed(gamma=20.0).fit(np.vstack([X, far_groups(2, 2, distance)]))
    alone = embed(gamma=20.0).fit(X)
    assert_array_equal(np.flatnonzero(model.outliers_), np.arange(n, n + 4))
    assert_allclose(model.eigenvalues_, alone.eigenvalues_, rtol=1e-3)
    assert distance_up_to_sign(model.embedding_[:n], alone.embedding_) < 0.02


def test_in_a_given_graph_lone_nodes_lie_at_the_origin_and_a_loose_chain_at_its_anchor():
    W = kneighbors_graph(strip(400), 10)
    extended = sp.block_diag([W, sp.eye_array(3, k=1), sp.csr_array((3, 3))], format="lil")
    extended[400, 7] = 1e-5
    with pytest.warns(UserWarning, match="4 connected components. 6 rows"):
        Z = embed(kernel="precomputed").fit_transform(extended)
    assert distance_up_to_sign(Z[:400], embed(kernel="precomputed").fit_transform(W)) < 0.02
    assert_allclose(Z[400:403], Z[[7, 7, 7]])
    assert not Z[403:].any()


def test_a_far_cluster_of_some_size_is_no_outlier():
    model = embed(n_neighbors=80).fit(np.vstack([strip(900), far_groups(1, 60, 3.0)]))
    assert not model.outliers_.any()
    assert np.abs(model.embedding_[900:, 0]).min() > np.abs(model.embedding_[:900, 0]).max()


@EXPECTED
@pytest.mark.parametrize(
    ("params", "n_empty"),
    [({}, 10), ({"metric": "cosine"}, 100), ({"kernel": "cosine"}, 100)],
    ids=str,
)
def test_empty_documents_change_little_for_the_others(params, n_empty):
    def answers(X, y):
        few = first_labels(np.append(y, [0] * (X.shape[0] - 450)), 9)
        Z = embed(**params).fit_transform(X)[:450]
        centres = np.array([Z[y == topic].mean(axis=0) for topic in range(3)])
        values = LaplacianRegressor(**params).fit(X, np.where(few < 0, np.nan, few)).transduction_
        W = KernelGraphTransformer(random_state=0, **params).fit_transform(X).toarray()[:450]
        return (
            1 - ((Z - centres[y]) ** 2).sum(axis=0).max() / Z.var(axis=0).min() / 450,
            (LaplacianLabelPropagation(**params).fit(X, few).transduction_[:450] == y).mean(),
            np.corrcoef(values[9:450], y[9:])[0, 1],
            W[:, :450][y[:, None] == y].sum() / W.sum(),
        )

    clean, spoiled = answers(*documents(0)), answers(*documents(n_empty))
    assert min(clean) > 0.5
    assert_allclose(spoiled, clean, atol=0.1)


def test_a_hundred_empty_documents_do_not_pull_all_values_together():
    X, y = documents(100)
    known = np.where(np.arange(X.shape[0]) < 45, np.append(y, [0] * 100), np.nan)
    values = LaplacianRegressor().fit(X, known).transduction_[45:450]
    assert np.polyfit(y[45:], values, 1)[0] > 0.5


@EXPECTED
@pytest.mark.parametrize("params", [{}, {"gamma": 1.0}], ids=str)
def test_far_pairs_leave_labels_and_values_alone(params):
    X, y = blobs(600, radius=3.0)
    rows, few = np.vstack([X, far_groups(4, 2, 80.0)]), first_labels(np.append(y, [0] * 8))
    targets = np.where(few < 0, np.nan, few)
    for model, known in (
        (LaplacianLabelPropagation(**params), few),
        (
            LaplacianRegressor(**params),
            targets,
        ),
    ):
        alone = model.fit(X, known[:600]).transduction_
        assert np.abs(model.fit(rows, known).transduction_[:600] - alone).mean() < 0.01


@EXPECTED
def test_many_small_groups_are_the_structure_and_no_outliers():
    X = np.vstack([strip(900), far_groups(40, 8, 20.0)])
    assert not embed(gamma=20.0).fit(X).outliers_.any()


@pytest.mark.parametrize("far", [18.0, 25.0])
def test_a_row_with_only_vanishing_edges_takes_no_cluster_under_a_named_kernel(far):
    X, y = blobs(300, radius=8.0)
    model = SparsifiedSpectralClustering(3, gamma=1.0, random_state=0)
    labels = model.fit_predict(np.vstack([X, [far + 3, 3]]))
    assert adjusted_rand_score(y, labels[:-1]) == 1 and model.outliers_[-1]


def test_a_stray_group_takes_no_cluster_from_curved_ones():
    X, y = make_moons(6000, noise=0.12, random_state=0)
    stray = np.random.default_rng(0).normal(4, 0.02, (12, 2))
    labels = SparsifiedSpectralClustering(2, random_state=0).fit_predict(np.vstack([X, stray]))
    assert adjusted_rand_score(y, labels[:6000]) > 0.95
