"""All six estimators as citizens of scikit-learn."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    ESTIMATORS,
    GRAPH_ESTIMATORS,
    answer,
    blobs,
    build,
    first_labels,
    fit,
    target_for,
)
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skgeograph import (
    KernelGraphTransformer,
    KernelPCAApprox,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
    kernels,
)

X, Y = blobs(150, radius=3.0)
LATER = blobs(30, radius=3.0, seed=1)[0]

estimators = pytest.mark.parametrize("kind", ESTIMATORS)
graph_estimators = pytest.mark.parametrize("kind", GRAPH_ESTIMATORS)
both_kernels = pytest.mark.parametrize("kernel", ["auto", kernels.Student(1.0, 3.0)], ids=str)


def expected_failures(model):
    """Both checks shuffle the rows. `test_weights_are_repeated_rows` covers what they are after."""
    reason = {
        SparsifiedSpectralClustering: "clusters are numbered by first appearance",
        KernelGraphTransformer: "there is a column for each training row",
    }.get(type(model))
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    return dict.fromkeys(names, reason) if reason else {}


def checked(kind, kernel):
    """The checks on sparse rows expect two or four columns from any predict_proba."""
    count = {"n_clusters": 4} if kind is SparsifiedSpectralClustering else {}
    return build(kind, kernel=kernel, **count)


# KernelPCAApprox takes these checks beside its own tests.
@pytest.mark.filterwarnings("ignore:The graph has", "ignore:No label reaches", "ignore:The labels")
@parametrize_with_checks(
    [checked(kind, kernel) for kind in GRAPH_ESTIMATORS for kernel in ("auto", "rbf")],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@estimators
@both_kernels
def test_training_rows_get_their_fitted_values_in_any_order_and_company(kind, kernel):
    model = build(kind, kernel=kernel)
    if hasattr(model, "fit_transform"):
        fitted = model.fit_transform(X)
        fitted = fitted.toarray() if kind is KernelGraphTransformer else fitted
    else:
        model.fit(X, target_for(model, Y))
        names = ("label_distributions_", "transduction_", "labels_")
        fitted = next(getattr(model, name) for name in names if hasattr(model, name))
    assert_allclose(answer(model, X), fitted, atol=1e-10)
    assert_allclose(answer(model, np.vstack([X[::-2], LATER]))[:75], fitted[::-2], atol=1e-10)


@estimators
@both_kernels
def test_pickles_copies_and_refits_answer_alike(kind, kernel):
    model = fit(kind, X, Y, kernel=kernel)
    expected = answer(model, LATER)
    refitted = fit(kind, np.tile(X[:60], 3), Y[:60], 2.0, kernel="rbf").set_params(kernel=kernel)
    for twin in (
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        clone(model).fit(X, target_for(model, Y)),
        refitted.fit(X, target_for(model, Y)),
    ):
        assert_array_equal(answer(twin, LATER), expected)


@estimators
@pytest.mark.parametrize("kernel", ["auto", "rbf"])
def test_a_fit_records_its_kernel_and_the_kernel_reproduces_it(kind, kernel):
    model = fit(kind, X, Y, kernel=kernel)
    local = kernel == "auto" and kind is not KernelPCAApprox
    assert isinstance(model.kernel_, kernels.LocallyScaled if local else kernels.Gaussian)
    assert_allclose(answer(fit(kind, X, Y, kernel=model.kernel_), LATER), answer(model, LATER))


@estimators
def test_later_changes_to_the_kernel_or_the_rows_leave_a_fit_alone(kind):
    rows = X.copy()
    model = fit(kind, rows, Y, kernel=kernels.Gaussian(0.5))
    expected = answer(model, LATER)
    rows[:] = 0
    model.set_params(kernel__gamma=9.0)
    assert model.kernel.gamma == 9 and model.kernel_.gamma == 0.5
    assert_array_equal(answer(model, LATER), expected)


@estimators
def test_answers_are_the_callers_to_change(kind):
    model = fit(kind, X, Y)
    expected = answer(model, X).copy()
    answer(model, X)[:] = 0
    assert_array_equal(answer(model, X), expected)


@estimators
def test_a_failed_refit_leaves_the_estimator_unfitted(kind):
    model = fit(kind, X, Y)
    with pytest.raises(ValueError, match="sample_weight"):
        model.fit(LATER, target_for(model, Y[:30]), sample_weight=-1)
    with pytest.raises(NotFittedError):
        answer(model, LATER)


@pytest.mark.parametrize("kind", [SparsifiedSpectralEmbedding, KernelGraphTransformer])
@pytest.mark.parametrize("source", [np.random.RandomState, np.random.default_rng, np.random.seed])
def test_a_seed_may_be_a_random_state_a_generator_or_numpys_global_one(kind, source):
    rows, y = blobs(900, radius=2.0)
    first, again, other = (
        answer(fit(kind, rows, y, gamma=0.1, random_state=source(seed)), rows[:20])
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_grid_search_in_two_processes_tunes_a_kernel_on_few_labels():
    pipeline = make_pipeline(
        StandardScaler(), LaplacianLabelPropagation(kernels.Gaussian(), class_prior=None)
    )
    name, few = "laplacianlabelpropagation__kernel__gamma", first_labels(Y, 31)
    few[np.flatnonzero(few == 2)[3:]] = -1
    two, one = (
        GridSearchCV(pipeline, {name: [1e-4, 5.0]}, cv=3, n_jobs=n_jobs).fit(X, few)
        for n_jobs in (2, 1)
    )
    assert two.best_params_ == {name: 5.0} and two.score(X, Y) > 0.95
    assert_array_equal(two.cv_results_["mean_test_score"], one.cv_results_["mean_test_score"])


@pytest.mark.parametrize("kind", [SparsifiedSpectralEmbedding, KernelPCAApprox])
def test_coordinates_serve_a_classifier_on_held_out_rows(kind):
    pipeline = make_pipeline(build(kind), StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, X, Y, cv=3).min() > 0.9


@pytest.mark.parametrize("kind", [LaplacianLabelPropagation, LaplacianRegressor])
def test_cross_validation_cuts_a_precomputed_matrix_both_ways(kind):
    kernel, folds = kernels.Gaussian(0.5), KFold(3, shuffle=True, random_state=0)
    y = target_for(kind(), Y, 60)
    assert_allclose(
        cross_val_score(kind("precomputed"), kernel(X), y, cv=folds),
        cross_val_score(kind(kernel), X, y, cv=folds),
    )


@pytest.mark.parametrize("kind", [SparsifiedSpectralEmbedding, KernelPCAApprox])
@pytest.mark.parametrize("library", [pd, pl])
def test_set_output_gives_frames_with_named_columns(kind, library):
    frame = library.DataFrame({"east": X[:, 0], "north": X[:, 1]})
    model = build(kind).set_output(transform=library.__name__)
    for result in (model.fit_transform(frame), model.transform(frame)):
        assert isinstance(result, library.DataFrame)
        assert list(result.columns) == [f"{kind.__name__.lower()}{k}" for k in range(2)]
        assert_allclose(result.to_numpy(), build(kind).fit_transform(X), atol=1e-10)
    assert model.feature_names_in_.tolist() == ["east", "north"]


def test_the_graph_has_a_named_column_for_each_training_row():
    names = KernelGraphTransformer().fit(X).get_feature_names_out()
    assert len(names) == len(X) and names[-1] == "kernelgraphtransformer149"


@estimators
def test_columns_in_another_order_are_refused(kind):
    frame = pd.DataFrame(X, columns=["east", "north"])
    with pytest.raises(ValueError, match="feature names"):
        answer(fit(kind, frame, Y), frame[["north", "east"]])


@estimators
def test_metadata_routing_passes_sample_weight(kind):
    counts = np.where(X[:, 0] > 0, 30.0, 1.0) * ((X[:, 1] > -1) | (np.arange(len(X)) < 3))
    with sklearn.config_context(enable_metadata_routing=True):
        model = build(kind, gamma=0.3).set_fit_request(sample_weight=True)
        make_pipeline(model).fit(X, target_for(model, Y), sample_weight=counts)
    assert_array_equal(answer(model, LATER), answer(fit(kind, X, Y, counts, gamma=0.3), LATER))
    assert not np.allclose(answer(model, LATER), answer(fit(kind, X, Y, gamma=0.3), LATER))


@estimators
def test_progress_is_shown_only_when_asked_and_changes_nothing(kind, capfd):
    silent = answer(fit(kind, X, Y), LATER)
    assert capfd.readouterr() == ("", "")
    assert_array_equal(answer(fit(kind, X, Y, verbose=True), LATER), silent)
    assert f"{kind.__name__}: reading the rows" in capfd.readouterr().err


@estimators
def test_every_parameter_is_documented(kind):
    assert "%(" not in kind.__doc__ + kind.fit.__doc__
    assert [name for name in kind().get_params() if f"{name} : " not in kind.__doc__] == []


@estimators
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kernel", "sigmoid"),
        ("kernel", "laplacian"),
        ("kernel", np.dot),
        ("kernel", None),
        ("gamma", -1.0),
        ("gamma", "scale"),
        ("n_jobs", 0),
        ("random_state", "seed"),
        ("verbose", "yes"),
    ],
)
def test_a_bad_shared_parameter_is_named(kind, name, value):
    with pytest.raises(ValueError, match=f"{name}="):
        fit(kind, X, Y, **{name: value})


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (SparsifiedSpectralClustering, "n_clusters", 0),
        (SparsifiedSpectralClustering, "n_clusters", 2.5),
        (SparsifiedSpectralClustering, "n_clusters", "many"),
        (SparsifiedSpectralClustering, "assign_labels", "qr"),
        (SparsifiedSpectralClustering, "eps", 1),
        (SparsifiedSpectralEmbedding, "n_components", 0),
        (SparsifiedSpectralEmbedding, "metric", "taxi"),
        (LaplacianLabelPropagation, "objective", "laplace"),
        (LaplacianLabelPropagation, "alpha", 1.0),
        (LaplacianLabelPropagation, "tol", 0),
        (LaplacianRegressor, "tol", np.nan),
        (LaplacianRegressor, "n_neighbors", 1),
        (KernelGraphTransformer, "eps", -0.1),
    ],
)
def test_a_bad_parameter_of_one_estimator_is_named_with_its_value(kind, name, value):
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        fit(kind, X, Y, **{name: value})


@graph_estimators
def test_a_bad_parameter_inside_a_kernel_is_named(kind):
    with pytest.raises(ValueError, match="power=-1"):
        fit(kind, X, Y, kernel=kernels.Student(1.0, -1))
    with pytest.raises(ValueError, match="n_neighbors=3"):
        fit(kind, X, Y, kernel=kernels.LocallyScaled(3, 5))
