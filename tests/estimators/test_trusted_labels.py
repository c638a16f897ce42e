"""Rare classes, calibration, held-out answers, wrong labels, unseen classes and tags."""

import pickle
from unittest import mock

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import blobs, first_labels
from sklearn.metrics import average_precision_score, f1_score, pairwise_distances, roc_auc_score
from sklearn.neighbors import kneighbors_graph

from skgeograph import LaplacianLabelPropagation, LaplacianRegressor

small_sample = mock.patch("skgeograph.graph.blocks.sample.landmark_budget", lambda _: 500)


def propagate(**params):
    return LaplacianLabelPropagation(random_state=0, **params)


def groups(sizes, radius=3.0, seed=0):
    """Normal groups in 30 features, around orthogonal centres."""
    y = np.repeat(np.arange(len(sizes)), sizes)
    return radius * np.eye(30)[y] + np.random.default_rng(seed).normal(size=(len(y), 30)), y


def per_class(y, count):
    return np.where(pd.Series(y).groupby(y).cumcount() < count, y, -1)


def as_network(X):
    return kneighbors_graph(X, 8)


def test_a_batch_of_one_class_is_not_dealt_out_to_the_others():
    X, y = groups([1020, 20, 20, 20, 20], 2.8)
    assert np.mean(propagate().fit(X, per_class(y, 20)).transduction_ == y) > 0.95


def test_a_rare_class_stays_rare_and_is_found():
    X, y = groups([1500, 50], 3.5)
    model = propagate().fit(X, per_class(y, 10))
    assert 25 < model.transduction_.sum() < 100
    assert average_precision_score(y, model.label_distributions_[:, 1]) > 0.9


@pytest.mark.parametrize(
    ("prepare", "params"),
    [
        (np.asarray, {}),
        (np.asarray, {"metric": "manhattan"}),
        (as_network, {"kernel": "precomputed"}),
        (np.asarray, {"objective": "spreading", "refine": True}),
    ],
    ids=["points", "manhattan", "network", "spreading"],
)
def test_the_fit_knows_how_often_it_is_right(prepare, params):
    X, y = groups([300] * 5, 2.2)
    few = per_class(y, 40)
    model, free = propagate(**params).fit(prepare(X), few), few < 0
    right, sureness = (model.transduction_ == y)[free], model.label_distributions_[free].max(axis=1)
    assert 0.55 < right.mean() < 0.9
    assert model.held_out_score_ == pytest.approx(right.mean(), abs=0.08)
    for half in np.array_split(np.argsort(sureness), 2):
        assert sureness[half].mean() == pytest.approx(right[half].mean(), abs=0.08)
    held_out = model.held_out_distributions_
    assert_array_equal(held_out[free], model.label_distributions_[free])
    assert model.held_out_score_ == np.mean(held_out[~free].argmax(axis=1) == y[~free])


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("count", [2, 60])
def test_new_rows_are_predicted_as_well_as_the_training_rows(container, count):
    (X, y), (later, truth) = groups([300] * 4), groups([300] * 4, seed=1)
    few = per_class(y, count)
    model = propagate().fit(container(X), few)
    probabilities, fitted = model.predict_proba(container(later)), model.label_distributions_
    assert model.score(later, truth) > np.mean((model.transduction_ == y)[few < 0]) - 0.03
    assert probabilities.max(axis=1).mean() == pytest.approx(
        fitted[few < 0].max(axis=1).mean(), abs=0.03
    )
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(later), probabilities)


def test_a_plain_fit_holds_out_each_label_by_solving_again():
    X, y = blobs(90, radius=2.0)
    few, model = first_labels(y, 15), propagate(gamma=1.0, class_prior=None)
    held_out = model.fit(X, few).held_out_distributions_
    few[3:6] = -1  # The second label of each class.
    assert_allclose(held_out[3:6], model.fit(X, few).label_distributions_[3:6], atol=1e-6)


@pytest.mark.parametrize("params", [{}, {"refine": False}], ids=["refined", "plain"])
def test_wrong_labels_are_listed_and_kept(params):
    X, y = groups([200] * 5, 4.5)
    few = per_class(y, 30)
    assert len(propagate(**params).fit(X, few).find_label_issues()) <= 3
    wrong = np.flatnonzero(few >= 0)[::10]
    few[wrong] = (few[wrong] + 1) % 5
    model = propagate(**params).fit(X, few)
    issues = model.find_label_issues()
    assert f1_score(np.isin(np.arange(1000), wrong), np.isin(np.arange(1000), issues)) > 0.8
    assert issues[0] in wrong
    assert_array_equal(model.transduction_[wrong], few[wrong])


def test_the_only_label_of_a_class_is_no_issue():
    X, y = groups([100] * 3, 6.0)
    few = np.where(y == 2, per_class(y, 1), per_class(y, 10))
    model = propagate().fit(X, few)
    assert len(model.find_label_issues()) == 0 and model.held_out_score_ == 20 / 21


@pytest.mark.filterwarnings("ignore:No label reaches")
@pytest.mark.parametrize(
    ("prepare", "params"),
    [
        (np.asarray, {}),
        (np.asarray, {"refine": False}),
        (pairwise_distances, {"metric": "precomputed"}),
        (as_network, {"kernel": "precomputed"}),
    ],
    ids=["refined", "plain", "distances", "network"],
)
def test_a_class_without_labels_scores_low(prepare, params):
    X, y = groups([200] * 5, 4.0)
    few = np.where(y < 4, per_class(y, 10), -1)
    scores = propagate(**params).fit(prepare(X), few).score_samples(prepare(X))
    assert roc_auc_score(y < 4, scores) > 0.9


def test_new_rows_beyond_a_class_score_below_those_inside_it():
    (X, y), later = groups([200] * 3, 5.0), groups([50] * 3, 5.0, seed=1)[0]
    model = propagate().fit(X, per_class(y, 10))
    assert model.score_samples(3 * later).max() < model.score_samples(later).min()


def test_shares_by_name_are_those_in_sorted_order():
    X, y = blobs(400, count=2, radius=1.5)
    names = np.array(["spam", "ham", None], object)[first_labels(y)]
    priors = [0.8, 0.2], {"spam": 1, "ham": 4}, pd.Series({"spam": 0.2, "ham": 0.8})
    first, *others = (propagate(class_prior=p).fit(X, names).transduction_ for p in priors)
    assert np.mean(first == "ham") == pytest.approx(0.8, abs=0.02)
    assert_array_equal(others, [first, first])


def tagged(n=400):
    X, y = groups([n // 4] * 4, 5.0)
    tags = np.column_stack([y % 2, y > 1, y == 3]).astype(int)
    return X, tags, np.where(np.random.default_rng(0).random(tags.shape) < 0.3, tags, -1)


@pytest.mark.parametrize("params", [{}, {"gamma": 0.1}, {"class_prior": {0: 0.5, 1: 0.5, 2: 0.2}}])
def test_each_tag_gets_the_answers_of_a_fit_of_its_own(params):
    X, tags, few = tagged()
    model = propagate(**params).fit(X, pd.DataFrame(few).where(few >= 0))
    own = params | ({"class_prior": [0.8, 0.2]} if "class_prior" in params else {})
    alone = propagate(**own).fit(X, few[:, 2])
    assert_allclose(model.label_distributions_[:, 2], alone.label_distributions_[:, 1])
    assert_allclose(model.held_out_distributions_[:, 2], alone.held_out_distributions_[:, 1])
    assert_allclose(model.predict_proba(X + 0.1)[:, 2], alone.predict_proba(X + 0.1)[:, 1])
    assert model.score(X + 0.1, tags) == (model.predict(X + 0.1) == tags).all(axis=1).mean() > 0.9
    assert (few[model.suggest_rows(5)] < 0).any(axis=1).all()


def test_a_wrong_tag_is_listed():
    X, _, few = tagged()
    row = np.flatnonzero(few[:, 1] == 0)[0]
    few[row, 1] = 1
    assert propagate().fit(X, few).find_label_issues()[0] == row


def test_a_tag_with_only_one_value_is_named():
    X, _, few = tagged()
    few[few[:, 2] == 1, 2] = -1
    with pytest.warns(UserWarning, match=r"columns \[2\] of y hold only zeros or only ones"):
        model = propagate().fit(X, few)
    assert not model.transduction_[:, 2].any() and not model.predict(X + 1)[:, 2].any()


@small_sample
@pytest.mark.parametrize("form", ["numpy y", "array", "frame", "tags"])
def test_labels_that_outnumber_the_sample_of_a_dask_collection_are_kept(form):
    X, y = blobs(3000, count=2, radius=1.0)
    known = np.arange(3000) % 5 < 3
    few = np.where(known, y, -1)
    few = np.column_stack([few, np.where(known, 1 - y, -1)]) if form == "tags" else few
    rows, labels = da.from_array(X, chunks=(1000, 2)), few
    if form == "array":
        labels = da.from_array(few, chunks=700)
    if form == "frame":
        frame = dd.from_pandas(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": few}), npartitions=3)
        rows, labels = frame[["a", "b"]], frame["y"]
    model = propagate().fit(rows, labels)
    assert_array_equal(np.asarray(model.transduction_)[known], few[known])
    fitted, held_out = map(np.asarray, (model.label_distributions_, model.held_out_distributions_))
    assert np.isin(fitted[known], (0, 1)).all() and not np.isin(held_out, (0, 1)).any()
    assert_allclose(held_out[~known], fitted[~known])
    assert known[model.find_label_issues()].all()


@small_sample
@pytest.mark.parametrize("shape", [(), (2,)])
def test_targets_that_outnumber_the_sample_are_kept_unless_they_have_no_weight(shape):
    X, y = blobs(3000)[0], np.random.default_rng(0).normal(size=(3000, *shape))
    y[::3], weights = np.nan, 1.0 * (np.arange(3000) % 3 != 1)
    model = LaplacianRegressor(random_state=0).fit(da.from_array(X, chunks=(1000, 2)), y, weights)
    fitted = model.transduction_.compute()
    assert_array_equal(fitted[2::3], y[2::3])
    assert np.isfinite(fitted).all() and (fitted[1::3] != y[1::3]).all()
