"""LaplacianLabelPropagation against scikit-learn and against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    BEYOND_CELLS,
    BEYOND_DENSE,
    blobs,
    first_labels,
    harmonic,
    laplacian,
    pseudoinverse,
    weights,
)
from sklearn.datasets import load_digits, make_moons
from sklearn.semi_supervised import LabelPropagation, LabelSpreading

from skgeograph import LaplacianLabelPropagation, kernels

objectives = pytest.mark.parametrize("objective", ["harmonic", "spreading", "poisson"])
paths = pytest.mark.parametrize(("n", "d"), [(300, 2), (BEYOND_DENSE, 2), (BEYOND_DENSE, 12)])
both_kernels = pytest.mark.parametrize("params", [{}, {"gamma": 1.0}], ids=["auto", "rbf"])


def propagate(**params):
    return LaplacianLabelPropagation(random_state=0, **params)


@pytest.mark.parametrize(
    ("peer", "params"),
    [
        (LabelPropagation(), {}),
        (LabelSpreading(alpha=0.8), {"objective": "spreading", "alpha": 0.8}),
    ],
    ids=["harmonic", "spreading"],
)
def test_shares_are_the_limit_of_scikit_learns_iteration_for_new_rows_too(peer, params):
    X, y = blobs(200, radius=2.0)
    peer.set_params(gamma=1.0, tol=1e-9, max_iter=100_000).fit(X, first_labels(y, 30))
    model = propagate(gamma=1.0, class_prior=None, **params).fit(X, first_labels(y, 30))
    assert 0.7 < peer.score(X, y) < 1
    assert_allclose(model.label_distributions_, peer.label_distributions_, atol=1e-4)
    assert_allclose(model.predict_proba(X + 0.1), peer.predict_proba(X + 0.1), atol=1e-4)


@paths
def test_each_objective_solves_its_system_on_the_complete_graph(n, d):
    (X, y), kernel = blobs(n, d, radius=2.5), kernels.Gaussian(2 / d)
    W, known = weights(X, kernel), np.eye(3)[y] * (np.arange(n) < 12)[:, None]

    def shares(objective):
        alpha = {"alpha": 0.9} if objective == "spreading" else {}
        model = propagate(kernel=kernel, objective=objective, class_prior=None, **alpha)
        return model.fit(X, first_labels(y)).label_distributions_

    assert_allclose(shares("harmonic"), harmonic(laplacian(W), known[:12]), atol=1e-4)

    degrees, scores = W.sum(axis=1), known
    walk = 0.9 * W / np.sqrt(np.outer(degrees, degrees))
    for _ in range(130):
        scores = walk @ scores + known
    assert_allclose(shares("spreading"), scores / scores.sum(axis=1, keepdims=True), atol=1e-4)

    potentials = pseudoinverse(laplacian(W), known - known.mean(axis=1, keepdims=True))
    potentials -= degrees @ potentials / degrees.sum()
    assert_array_equal(shares("poisson").argmax(axis=1), potentials.argmax(axis=1))


@objectives
@pytest.mark.parametrize("n", [500, BEYOND_CELLS])
def test_one_label_a_class_reaches_both_moons_and_new_points(n, objective):
    X, y = make_moons(n + 200, noise=0.06, random_state=0)
    few = np.full(n, -1)
    few[[y.argmin(), y.argmax()]] = 0, 1
    model = propagate(objective=objective).fit(X[:n], few)
    assert (model.transduction_ == y[:n]).mean() >= 0.99 and model.score(X[n:], y[n:]) >= 0.99
    assert model.label_distributions_.min() >= 0
    assert_allclose(model.label_distributions_.sum(axis=1), 1)


def test_the_default_labels_the_digits_from_three_labels_a_class():
    X, y = load_digits(return_X_y=True)
    assert propagate().fit(X, first_labels(y, 30)).score(X, y) >= 0.85


def test_empty_documents_that_are_near_to_all_others_do_not_decide_their_labels():
    rng, y = np.random.default_rng(0), np.arange(900) % 3
    words = np.hstack(
        [100 * y[:, None] + rng.integers(100, size=(900, 8)), rng.integers(300, 3000, (900, 8))]
    )
    X = sp.lil_array((940, 3000))
    X[np.arange(900)[:, None], words] = 0.25
    X = X.tocsr()
    rows, few = X[60:], first_labels(np.append(y[60:], [0] * 40), 9)
    assert propagate().fit(rows, few).score(X[:900], y) >= 0.97
    assert propagate().fit(rows, few).score(X[:60], y[:60]) >= 0.97
    undamped = kernels.LocallyScaled(10, 5, 6.0, 2.0, hub_ratio=None)
    for kernel in undamped, "nearest_neighbors":
        with pytest.warns(UserWarning, match="40 of the rows are empty, such as row 840"):
            propagate(kernel=kernel).fit(rows, few)


@pytest.mark.parametrize("n", [300, BEYOND_CELLS])
def test_harmonic_keeps_a_wrong_label(n):
    X, y = blobs(n)
    few = first_labels(y, 60)
    few[0] = 1
    assert_array_equal(propagate().fit(X, few).transduction_[:60], few[:60])


def test_spreading_overrules_a_wrong_label():
    X, y = blobs(300)
    few = first_labels(y, 60)
    few[0] = 1
    assert_array_equal(propagate(objective="spreading", gamma=0.3).fit(X, few).transduction_, y)


def test_correcting_masses_rescues_a_class_with_few_labels():
    X, y = blobs(600, count=2, radius=2.0)
    few = np.where((np.arange(600) < 2) | ((np.arange(600) < 40) & (y == 0)), y, -1)
    plain, corrected = (propagate(gamma=0.3, class_prior=p).fit(X, few) for p in (None, "auto"))
    assert plain.score(X, y) < 0.6 and corrected.score(X, y) > 0.95


@both_kernels
def test_correcting_masses_does_not_hurt_very_uneven_classes(params):
    y = np.append([0, 1] * 5, np.arange(1500) % 30 == 0)
    X = np.random.default_rng(0).normal(size=(len(y), 2)) + np.outer(y, [6, 0])
    plain, corrected = (
        propagate(class_prior=prior, **params).fit(X, first_labels(y, 10)).score(X, y)
        for prior in (None, "auto")
    )
    assert corrected >= max(plain - 0.01, 0.98)


@objectives
def test_a_known_prior_sets_the_shares_of_the_unlabelled_rows(objective):
    X, y = blobs(900, radius=2.0)
    model = propagate(objective=objective, class_prior=[6, 3, 1]).fit(X, first_labels(y))
    assert_allclose(np.bincount(model.transduction_[12:]) / 888, [0.6, 0.3, 0.1], atol=0.01)


def test_the_score_skips_unlabelled_rows_and_weighs_the_others():
    X, y = blobs(300)
    model, partial = propagate().fit(X, first_labels(y)), first_labels(y, 4)
    partial[0] = 2
    assert model.score(X, partial) == 0.75
    assert model.score(X, partial, sample_weight=1 + 2 * (np.arange(300) == 0)) == 0.5


@objectives
@both_kernels
@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
def test_rows_that_no_label_reaches_are_counted_and_take_the_nearest_class(n, params, objective):
    X, y = blobs(n, radius=0)
    X[:, 0] += np.array([0, 1000, 1100])[y]
    with pytest.warns(UserWarning, match=f"No label reaches {n // 3} "):
        model = propagate(objective=objective, **params).fit(
            X, np.where(y < 2, first_labels(y), -1)
        )
    assert_array_equal(model.transduction_, np.minimum(y, 1))
    assert_allclose(model.label_distributions_.sum(axis=1), 1)


@objectives
@pytest.mark.filterwarnings("ignore:No label reaches [1-4] ")
@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
@pytest.mark.parametrize("distance", [1.9, 2.2, 3.0])
def test_weakly_attached_outliers_converge_to_the_class_beside_them(distance, n, objective):
    X, y = blobs(n)
    centres = np.array([X[y == group].mean(axis=0) for group in range(3)])
    outliers = centres[[0, 1, 1, 1]] * distance + [[0, 0], [0, 0], [0.1, 0], [0, 0.1]]
    y = np.append(y, [0, 1, 1, 1])
    model = propagate(gamma=1.0, objective=objective).fit(np.vstack([X, outliers]), first_labels(y))
    assert_array_equal(model.transduction_, y)


@both_kernels
@pytest.mark.parametrize("n", [300, BEYOND_DENSE])
def test_far_queries_take_the_nearest_class(n, params):
    X, y = blobs(n)
    centres = np.array([X[y == group].mean(axis=0) for group in range(3)])
    queries = np.vstack([centres * factor for factor in np.geomspace(1, 1e9, 700)])
    shares = propagate(**params).fit(X, first_labels(y)).predict_proba(queries)
    assert_allclose(shares, np.tile(np.eye(3), (700, 1)), atol=1e-3 if params else 0.02)


def test_a_query_without_any_edge_is_counted_and_gets_the_mean():
    X, y = blobs(300)
    model = propagate(kernel="precomputed").fit(kernels.Gaussian(0.5)(X), first_labels(y))
    with pytest.warns(UserWarning, match="2 rows have no edge"):
        assert_allclose(model.predict_proba(np.zeros((2, 300))), 1 / 3, atol=0.05)


def test_a_query_with_negative_weights_is_refused():
    X, y = blobs(90)
    with pytest.raises(ValueError, match="negative"):
        propagate(kernel="linear").fit(np.abs(X), first_labels(y)).predict([[-1, 0.9]])
