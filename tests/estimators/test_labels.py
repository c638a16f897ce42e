"""Labels and targets in the forms in which people have them."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import blobs, first_labels
from sklearn.exceptions import DataConversionWarning

from skgeograph import LaplacianLabelPropagation, LaplacianRegressor

pytestmark = pytest.mark.filterwarnings("error")

X, Y = blobs(90)
FEW = first_labels(Y)
NAMES = np.array(["ash", "beech", "cedar"])


def with_gaps(classes, marker):
    return [marker if code < 0 else classes[code] for code in FEW]


def fit(y, **params):
    return LaplacianLabelPropagation(random_state=0, **params).fit(X, y)


def assert_read_as(classes, y, **params):
    model = fit(y, **params)
    assert list(map(repr, model.classes_.tolist())) == list(map(repr, classes))
    assert model.transduction_.tolist() == [classes[code] for code in Y]
    assert model.score(X, y) == 1


@pytest.mark.parametrize("marker", [-1, None, np.nan, pd.NA], ids=repr)
@pytest.mark.parametrize("classes", [NAMES.tolist(), [0, 5, 2**60 + 1]], ids=["names", "numbers"])
@pytest.mark.parametrize(
    "container",
    [list, tuple, lambda y: np.array(y, object), lambda y: pd.Series(y, dtype=object)],
    ids=["list", "tuple", "array", "series"],
)
def test_every_usual_marker_means_unlabelled(container, classes, marker):
    assert_read_as(classes, container(with_gaps(classes, marker)))


@pytest.mark.parametrize(
    ("classes", "dtype"),
    [
        (NAMES.tolist(), "category"),
        (NAMES.tolist(), "string"),
        ([0, 2**60, 2**60 + 1], "Int64"),
        ([0.0, 1.0, 2.0], "float64"),
    ],
)
def test_pandas_columns_keep_the_type_of_their_labels(classes, dtype):
    assert_read_as(classes, pd.Series(with_gaps(classes, None), np.arange(90)[::-1], dtype))


@pytest.mark.parametrize("classes", [NAMES.tolist(), [3, 4, 5]])
def test_polars_columns_keep_the_type_of_their_labels(classes):
    assert_read_as(classes, pl.Series(with_gaps(classes, None)))


@pytest.mark.parametrize("dtype", [str, np.dtypes.StringDType()])
@pytest.mark.parametrize("unlabeled", ["auto", -1])
def test_a_minus_one_that_numpy_has_spelled_out_is_still_the_marker(unlabeled, dtype):
    y = np.array(with_gaps(NAMES.tolist(), "-1"), dtype)
    assert_read_as(NAMES.tolist(), y, unlabeled=unlabeled)


def test_a_spelled_out_nan_is_missing_with_a_warning():
    with pytest.warns(UserWarning, match="'nan'.*unlabeled"):
        assert_array_equal(fit(np.array(with_gaps(NAMES, np.nan))).classes_, NAMES)


def test_masked_entries_are_unlabelled():
    y = np.ma.masked_array(np.maximum(FEW, 0), FEW < 0)
    assert_read_as([0, 1, 2], y)
    assert_allclose(LaplacianRegressor().fit(X, y).transduction_, Y, atol=1e-3)


@pytest.mark.parametrize(
    ("classes", "marker"), [([-1, 1, 2], 0), (["-1", "b", "c"], "?"), ([-1, 0, 1], None)]
)
def test_a_named_marker_frees_minus_one_to_be_a_class(classes, marker):
    assert_read_as(classes, with_gaps(classes, marker), unlabeled=marker)


@pytest.mark.parametrize("classes", [[-1, 1], [-1.0, 1.0], ["-1", "1"], ["+1", "-1"]], ids=str)
def test_exactly_minus_one_and_one_are_two_classes_with_a_warning(classes):
    y = np.array(classes)[Y % 2]
    with pytest.warns(UserWarning, match="unlabeled=-1"):
        model = fit(y)
    assert model.classes_.tolist() == classes
    assert model.score(X, np.roll(y, 1)) == pytest.approx(1 / 3)


def test_unlabeled_settles_whether_minus_one_is_a_class():
    y = np.where(np.arange(90) < 12, 1, -1)
    assert fit(y, unlabeled=-1).classes_.tolist() == [1]
    assert fit(y, unlabeled=None).classes_.tolist() == [-1, 1]


def test_booleans_with_gaps_stay_booleans():
    model = fit(pd.array(with_gaps([False, True, True], None), "boolean"))
    assert_array_equal(model.transduction_, Y > 0, strict=True)


def test_a_column_of_labels_is_flattened_with_scikit_learns_warning():
    with pytest.warns(DataConversionWarning):
        assert_array_equal(fit(pd.DataFrame({"tree": with_gaps(NAMES, None)})).predict(X), NAMES[Y])


@pytest.mark.parametrize("marker", [None, np.nan, pd.NA], ids=repr)
@pytest.mark.parametrize("container", [list, pd.Series, lambda y: pd.Series(y, dtype="Float64")])
def test_a_missing_target_may_be_marked_in_any_usual_way_but_not_by_minus_one(container, marker):
    model = LaplacianRegressor().fit(X, container(with_gaps([-1, 0.5, 3], marker)))
    assert_allclose(model.transduction_, np.array([-1, 0.5, 3])[Y], atol=1e-3)


@pytest.mark.parametrize(
    ("y", "params", "cause"),
    [
        (np.full(90, -1), {}, "no label"),
        ([None] * 90, {}, "no label"),
        (FEW[:-1], {}, "90 rows, and y has 89"),
        (X[:, 0], {}, "continuous"),
        (with_gaps(["ash", 1, 2], None), {}, "mixes"),
        (np.column_stack([FEW, FEW]), {}, r"shape \(90, 2\).*column 0 holds 2"),
        (FEW[:, None, None], {}, r"shape \(90, 1, 1\)"),
        (np.column_stack([FEW % 2, np.full(90, -1)]), {}, "Column 1 of y has no label"),
        (FEW, {"class_prior": {0: 1, 1: 1, "ash": 1}}, r"names \['ash'\]"),
        (FEW, {"class_prior": {0: 1, 1: 1}}, r"no share for \[2\]"),
        (FEW, {"unlabeled": [1, 2]}, "unlabeled="),
        (FEW, {"class_prior": [0.5, 0.5]}, "class_prior=.*3 positive shares"),
        (FEW, {"class_prior": "balanced"}, "class_prior='balanced'"),
    ],
)
def test_refusals_of_labels_name_the_cause(y, params, cause):
    with pytest.raises(ValueError, match=cause):
        fit(y, **params)


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.full(90, np.nan), "no label"),
        (np.full(90, np.inf), "infinity"),
        (np.column_stack([Y, first_labels(Y, marker=np.nan)]), "only some columns"),
    ],
)
def test_refusals_of_targets_name_the_cause(y, cause):
    with pytest.raises(ValueError, match=cause):
        LaplacianRegressor().fit(X, y)


def test_labels_that_all_have_no_weight_are_refused():
    with pytest.raises(ValueError, match="sample_weight zero"):
        LaplacianLabelPropagation().fit(X, FEW, sample_weight=FEW < 0)


def in_arrow(ids):
    return pd.Series(ids, dtype="int64[pyarrow]")


@pytest.mark.parametrize(
    "hold",
    [
        pytest.param(pa.array, id="arrow"),
        pytest.param(lambda ids: pa.chunked_array([ids[:5], ids[5:]]), id="chunked"),
        pytest.param(lambda ids: pa.array(ids).dictionary_encode(), id="dictionary"),
        pytest.param(lambda ids: pa.table({"y": ids}), id="table"),
        pytest.param(pl.Series, id="polars"),
        pytest.param(lambda ids: pl.DataFrame({"y": ids}), id="polars frame"),
        pytest.param(in_arrow, id="pandas"),
        pytest.param(lambda ids: in_arrow(ids).to_frame(), id="pandas frame"),
        pytest.param(lambda ids: pd.array(ids, "Int64"), id="pandas array"),
        pytest.param(lambda ids: pd.Series(ids, dtype="Int64").astype("category"), id="category"),
        pytest.param(pd.Categorical, id="categorical"),
        pytest.param(lambda ids: dd.from_pandas(in_arrow(ids), npartitions=2), id="dask"),
        pytest.param(
            lambda ids: dd.from_pandas(pd.Series(pd.Categorical(ids)), npartitions=2),
            id="dask category",
        ),
    ],
)
@pytest.mark.parametrize("rows", ["memory", "array", "frame"])
def test_large_integer_labels_with_gaps_stay_integers(hold, rows):
    ids = [None if label < 0 else 2**60 + int(label) for label in FEW]
    lazy = {"array": da.from_array(X, (45, -1)), "frame": dd.from_array(X, 45)}
    with warnings.catch_warnings(action="ignore", category=DataConversionWarning):
        model = LaplacianLabelPropagation().fit(lazy.get(rows, X), hold(ids))
    assert model.classes_.tolist() == [2**60, 2**60 + 1, 2**60 + 2]
    assert_array_equal(np.asarray(model.transduction_) - 2**60, Y)
