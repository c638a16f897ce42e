"""The refinement of LaplacianLabelPropagation, and its suggestions of rows to label."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import BEYOND_CELLS, blobs, first_labels
from sklearn.datasets import load_digits, make_circles
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import kneighbors_graph

from skgeograph import LaplacianLabelPropagation

unreached = pytest.mark.filterwarnings("ignore:No label reaches")


def propagate(**params):
    return LaplacianLabelPropagation(random_state=0, **params)


def noisy_classes(n=800, count=8, noise=2.5):
    rng, y = np.random.default_rng(0), np.arange(n) % count
    return rng.normal(size=(count, 60))[y] + noise * rng.normal(size=(n, 60)), y


@pytest.mark.parametrize("n_labelled", [24, 160])
def test_refining_labels_noisy_classes_better_and_keeps_the_given_labels(n_labelled):
    X, y = noisy_classes()
    plain, refined = (
        propagate(refine=r).fit(X, first_labels(y, n_labelled)) for r in (False, True)
    )
    assert refined.score(X, y) > plain.score(X, y) + 0.02
    assert_array_equal(refined.label_distributions_[:n_labelled], np.eye(8)[y[:n_labelled]])
    assert_allclose(refined.label_distributions_.sum(axis=1), 1)


def test_the_linear_model_does_not_cut_across_circles_in_many_dimensions():
    X, y = make_circles(1200, factor=0.4, random_state=0)
    X = np.pad(X, [(0, 0), (0, 30)]) + 0.05 * np.random.default_rng(0).normal(size=(1200, 32))
    assert propagate().fit(X, first_labels(y, 8)).score(X, y) > 0.99


@pytest.mark.parametrize(
    ("params", "refined"),
    [
        ({}, True),
        ({"gamma": 0.01}, False),
        ({"kernel": "nearest_neighbors"}, False),
        ({"objective": "poisson"}, False),
    ],
    ids=str,
)
def test_only_the_default_method_is_refined_unasked(params, refined):
    X, y = noisy_classes(200)
    auto, same, other = (
        propagate(refine=refine, **params).fit(X, first_labels(y, 16)).label_distributions_
        for refine in ("auto", refined, not refined)
    )
    assert_array_equal(auto, same)
    assert np.abs(auto - other).max() > 0.1


@pytest.mark.parametrize("params", [{"refine": "yes"}, {"refine": True, "class_prior": None}])
def test_a_bad_refine_is_named(params):
    X, y = blobs(60)
    with pytest.raises(ValueError, match="refine="):
        propagate(**params).fit(X, first_labels(y))


def test_suggested_digits_teach_more_than_random_ones():
    X, y = load_digits(return_X_y=True)

    def fit(*rows):
        labelled = np.isin(np.arange(len(y)), np.concatenate(rows))
        return propagate().fit(X, np.where(labelled, y, -1))

    rng, errors = np.random.default_rng(0), []
    for _ in range(5):
        first = [rng.choice(np.flatnonzero(y == digit)) for digit in range(10)]
        batches = fit(first).suggest_rows(20), rng.choice(len(y), 20)
        errors.append([1 - fit(first, batch).score(X, y) for batch in batches])
    suggested, drawn = np.mean(errors, axis=0)
    assert suggested < 0.6 * drawn


@unreached
@pytest.mark.parametrize(
    ("n", "prepare", "params"),
    [
        (900, np.asarray, {}),
        (900, np.asarray, {"gamma": 1.0}),
        (900, np.asarray, {"metric": "manhattan"}),
        (900, pairwise_distances, {"metric": "precomputed"}),
        (900, lambda X: kneighbors_graph(X, 10), {"kernel": "precomputed"}),
        (BEYOND_CELLS, np.asarray, {}),
    ],
    ids=["auto", "rbf", "manhattan", "distances", "graph", "coarsened"],
)
def test_each_group_without_a_label_gets_one_suggestion(n, prepare, params):
    X, y = blobs(n, count=6, radius=12.0)
    model = propagate(**params).fit(prepare(X), first_labels(y, 3))
    assert sorted(y[model.suggest_rows(3)]) == [3, 4, 5]
    assert_array_equal(pickle.loads(pickle.dumps(model)).suggest_rows(3), model.suggest_rows(3))


def test_copies_and_weightless_rows_are_suggested_last_and_labelled_rows_never():
    X, y = blobs(30, radius=2.0)
    weights = np.where(np.arange(60) % 30 == 10, 0, 1)
    model = propagate().fit(np.tile(X, (2, 1)), first_labels(np.tile(y, 2), 3), weights)
    rows = model.suggest_rows(57)
    assert sorted(rows) == list(range(3, 60))
    assert sorted(rows[:26] % 30) == [row for row in range(3, 30) if row != 10]


@pytest.mark.parametrize("n", [0, 2.5, 49])
def test_a_bad_number_of_suggestions_is_named(n):
    X, y = blobs(60)
    with pytest.raises(ValueError, match=f"n={n}"):
        propagate().fit(X, first_labels(y)).suggest_rows(n)


@unreached
def test_the_largest_groups_without_a_label_are_suggested_first():
    sizes = [200, 200, *[30] * 8, 150, 300]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    X = 100.0 * np.eye(12)[groups] + np.random.default_rng(0).normal(size=(len(groups), 12))
    few = np.full(len(X), -1)
    few[[0, 200]] = 0, 1
    assert groups[propagate().fit(X, few).suggest_rows(2)].tolist() == [11, 10]


@pytest.mark.parametrize("seed", range(8))
def test_small_groups_that_touch_the_labelled_ones_are_suggested(seed):
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(6), [250, 250, 250, 250, 50, 50])
    X = 2.4 * np.eye(14)[groups] + 0.8 * rng.normal(size=(len(groups), 14))
    few = np.where((groups < 4) & (np.arange(len(X)) % 125 == 0), groups, -1)
    assert {4, 5} <= set(groups[propagate().fit(X, few).suggest_rows(6)])
