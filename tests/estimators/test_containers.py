"""Mixed tables, networks, untidy distances and shuffled Dask frames are read as they are meant."""

import pickle
import sys
import types
import warnings

import dask.array as da
import dask.dataframe as dd
import igraph
import networkx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import ESTIMATORS, GRAPH_ESTIMATORS, answer, blobs, build, fit
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

from skgeograph import (
    KernelPCAApprox,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    NeighborGraph,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
)

X, y = blobs(150, 4, radius=3.0)
every_kind = pytest.mark.parametrize("kind", ESTIMATORS)
graph_kinds = pytest.mark.parametrize("kind", GRAPH_ESTIMATORS)


def customers(n=150, gaps=0.1):
    rng, groups = np.random.default_rng(0), np.arange(n) % 3
    table = pd.DataFrame(
        {
            "income": rng.normal(5e4, 1e4, n),
            "visits": rng.normal(4 * groups, 0.7),
            "plan": np.array(["free", "home", "work"])[(groups + (rng.random(n) < 0.05)) % 3],
            "age": rng.normal(40 + 15 * groups, 6),
            "town": rng.choice(list("abcdefgh"), n),
        }
    )
    return table.mask(rng.random(table.shape) < gaps * np.array([0, 1, 1, 1, 1]))


def gower(queries, table, weights=None):
    """The textbook formula, with the ranges of `table`."""
    totals = counts = 0
    for name, weight in zip(table, weights or [1] * table.shape[1]):
        a, b = queries[name].to_numpy(object)[:, None], table[name].to_numpy(object)
        both = ~(pd.isna(a) | pd.isna(b))
        if pd.api.types.is_float_dtype(table[name]):
            gaps = np.abs(a - b) / (table[name].max() - table[name].min())
        else:
            gaps = a != b
        totals = totals + weight * np.where(both, gaps, 0).astype(float)
        counts = counts + weight * both
    return totals / counts


@pytest.mark.parametrize(
    "held_as",
    [
        pd.DataFrame,
        pd.DataFrame.convert_dtypes,
        lambda table: table.astype({"plan": "category"}),
        lambda table: table.to_numpy(object),
        lambda table: table.to_numpy(object).tolist(),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
)
def test_gower_is_the_textbook_distance_in_any_container(held_as):
    table, weights = customers(), [1, 2, 3, 1, 0.5]
    queries = table[:9].assign(plan="unheard of", income=1e5 + 0.5)
    graph = NeighborGraph(metric="gower", metric_params={"w": weights}).fit(held_as(table))
    found = pickle.loads(pickle.dumps(graph)).kneighbors(held_as(queries), 150)[0]
    assert_allclose(found, np.sort(gower(queries, table, weights)))


def test_gower_reads_dates_orders_truths_and_codes():
    table = pd.DataFrame(
        {
            "day": pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05", None]),
            "size": pd.Categorical(["S", "L", "M", "S"], ["S", "M", "L"], ordered=True),
            "member": [True, False, True, True],
            "zip": [10, 11, 99, 10],
            "constant": 1.0,
        }
    )
    graph = NeighborGraph(3, metric="gower", metric_params={"categorical": ["zip"]})
    for rows in (table, table.assign(day=table["day"].dt.date)):
        distances, indices = graph.fit(rows).kneighbors()
        assert_array_equal(indices[0], [3, 2, 1])
        assert_allclose(distances[0], [0, (1 + 0.5 + 0 + 1) / 4, (0.25 + 1 + 1 + 1) / 4])
    with pytest.raises(ValueError, match="'post', which is no column"):
        graph.set_params(metric_params={"categorical": ["post"]}).fit(table)


@graph_kinds
@pytest.mark.filterwarnings("ignore:The graph has")
def test_a_fit_under_gower_is_the_fit_on_its_neighbor_graph(kind):
    table = customers()
    direct = fit(kind, table, y, metric="gower")
    shared = fit(kind, NeighborGraph(metric="gower").fit(table), y, metric="gower")
    queries = table[:20].assign(age=50.0)
    assert_array_equal(answer(shared, queries), answer(direct, queries))
    with pytest.raises(ValueError, match="'age' held numbers"):
        answer(direct, queries.assign(age="old"))


def test_gower_serves_a_dask_frame():
    table = customers()
    frame = dd.from_pandas(table, npartitions=3)
    lazy, direct = (
        fit(LaplacianLabelPropagation, rows, y, metric="gower") for rows in (frame, table)
    )
    assert_array_equal(lazy.predict(frame), direct.transduction_)


@every_kind
@pytest.mark.parametrize("held_as", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_errors_name_the_columns_and_the_way_out(kind, held_as):
    table, has_metric = customers(), kind in GRAPH_ESTIMATORS
    with pytest.raises(
        ValueError, match="'plan', 'town'.*" + ("gower" if has_metric else "Encode")
    ):
        fit(kind, held_as(table), y)
    message = "NaN, in the columns 'visits', 'age'.*" + ("nan_euclidean" if has_metric else "Fill")
    with pytest.raises(ValueError, match=message):
        fit(kind, held_as(table[["income", "visits", "age"]]), y)


def test_a_column_of_text_in_a_dask_frame_is_named():
    with pytest.raises(ValueError, match="'plan', 'town'.*gower"):
        build(SparsifiedSpectralClustering).fit(dd.from_pandas(customers(gaps=0), npartitions=2))


@pytest.mark.parametrize("metric", ["nan_euclidean", "gower"])
def test_rows_that_are_all_gaps_are_named(metric):
    rows = np.where(np.isin(np.arange(150), [7, 90])[:, None], np.nan, X)
    with pytest.raises(ValueError, match="positions 7, 90 of X are all NaN"):
        build(SparsifiedSpectralClustering, metric=metric).fit(rows)


@every_kind
@pytest.mark.parametrize(
    "units, named", [([1, 1, 1e3, 1], "'x2'"), ([1, 1, 1e3, 2e3], "'x3', 'x2'")]
)
@pytest.mark.filterwarnings("ignore:The graph has")
def test_columns_that_swamp_the_others_are_named(kind, units, named):
    with pytest.warns(UserWarning, match=f"The columns {named} vary"):
        fit(kind, pd.DataFrame(X * units).add_prefix("x"), y)


def test_neither_a_stray_value_nor_a_metric_without_units_draws_that_warning():
    stray = np.where(np.eye(150, 4), 1e6, X)
    with warnings.catch_warnings(action="error"):
        NeighborGraph().fit(pd.DataFrame(stray).add_prefix("x"))
        NeighborGraph(metric="seuclidean").fit(pd.DataFrame(X * [1, 1, 1e3, 1]).add_prefix("x"))


@pytest.mark.parametrize("kind", [SparsifiedSpectralClustering, KernelPCAApprox])
@pytest.mark.parametrize("matrix", [kneighbors_graph(X, 8), cdist(X, X), np.corrcoef(X)])
@pytest.mark.filterwarnings("ignore:The graph has")
def test_a_matrix_of_pairs_that_is_read_as_features_draws_a_warning(kind, matrix):
    with pytest.warns(UserWarning, match="matrix of pairs.*precomputed"):
        fit(kind, matrix, y)


@graph_kinds
@pytest.mark.parametrize("directed", [False, True])
def test_a_network_is_its_weighted_adjacency_matrix(kind, directed):
    W = sp.csr_array(kneighbors_graph(blobs(150, radius=2.0)[0], 8, mode="distance"))
    W.data = 1 / (1 + W.data)
    W.sort_indices()
    W = W if directed else W.maximum(W.T)
    edges = sp.coo_array(W if directed else sp.triu(W))
    named = networkx.DiGraph() if directed else networkx.Graph()
    named.add_nodes_from(f"node {-i}" for i in range(150))
    named.add_weighted_edges_from(
        (f"node {-i}", f"node {-j}", w) for i, j, w in zip(edges.row, edges.col, edges.data)
    )
    ends = list(zip(edges.row.tolist(), edges.col.tolist()))
    numbered = igraph.Graph(150, ends, directed, edge_attrs={"weight": edges.data.tolist()})
    expected = answer(fit(kind, W, y, kernel="precomputed"), W)
    for network in (named, numbered):
        assert_array_equal(answer(fit(kind, network, y), network), expected)
    with pytest.raises(ValueError, match="X is a network"):
        fit(kind, named, y, gamma=1.0)


@every_kind
def test_annotated_data_are_refused_with_the_way_out(kind, monkeypatch):
    module = types.SimpleNamespace(AnnData=type("AnnData", (), {}))
    monkeypatch.setitem(sys.modules, "anndata", module)
    with pytest.raises(ValueError, match="obsm"):
        fit(kind, module.AnnData(), y)


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_a_metric_infers_its_parameters_as_scipy_does(metric, storage):
    rows, counts = X * [1, 10, 1e4, 1e-3], 1 + np.arange(150) % 3
    repeated = np.repeat(rows, counts, axis=0)
    firsts = np.cumsum(counts) - 1
    expected = np.sort(squareform(pdist(repeated, metric))[np.ix_(firsts, firsts)])[:, 1:16]
    padded = np.column_stack([rows, np.zeros(150)])
    graph = NeighborGraph(metric=metric).fit(storage(padded), sample_weight=counts)
    assert_allclose(graph.kneighbors()[0], expected)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
def test_distances_that_are_negative_by_rounding_are_zero(storage):
    D = storage(cdist(X, X) - 1e-7 * np.eye(150))
    model = fit(LaplacianLabelPropagation, D, y, metric="precomputed")
    exact = fit(LaplacianLabelPropagation, cdist(X, X), y, metric="precomputed")
    assert_allclose(answer(model, D), exact.label_distributions_)
    assert D.min() < 0


def unlinked_groups():
    """Three large groups that lack a fifth of their distances, a group of three, and one row."""
    rng = np.random.default_rng(0)
    groups = np.append(y, [3, 3, 3, 4])
    rows = rng.normal(size=(154, 3))
    unknown = np.triu(rng.random((154, 154)) < 0.2, 1) & (groups < 3)
    return np.where(
        unknown | unknown.T | (groups != groups[:, None]), np.inf, cdist(rows, rows)
    ), groups


@graph_kinds
@pytest.mark.filterwarnings("ignore:The graph has", "ignore:No label reaches")
def test_infinite_distances_give_finite_answers(kind):
    D, groups = unlinked_groups()
    model = fit(kind, D, groups, metric="precomputed")
    assert np.isfinite(answer(model, np.vstack([D, D + 0.1]))).all()
    with pytest.raises(ValueError, match="too few finite distances"):
        answer(model, np.full((1, 154), np.inf))


@pytest.mark.filterwarnings("ignore:The graph has")
def test_nothing_passes_an_infinite_distance():
    D, groups = unlinked_groups()
    with pytest.warns(UserWarning, match="No label reaches 4 "):
        model = fit(LaplacianLabelPropagation, D, groups, metric="precomputed")
    assert_array_equal(model.transduction_[:150], y)
    assert_array_equal(model.predict(D[:150] + 0.1), y)
    labels = build(SparsifiedSpectralClustering, metric="precomputed").fit_predict(D)
    assert adjusted_rand_score(y, labels[:150]) == 1


def shuffled(step):
    table = pd.DataFrame(blobs(800, radius=1.0)[0], columns=["a", "b"])
    table = table.assign(target=table["a"], weight=1.0 * (table["b"] > 0), key=np.arange(800) % 37)
    table.loc[table["weight"] == 0, "target"] = 100
    frame = dd.from_pandas(table, npartitions=8)
    if step == "merge":
        keys = dd.from_pandas(pd.DataFrame({"key": range(37), "other": 1.0}), npartitions=8)
        return table, frame.merge(keys, on="key")
    return table, getattr(frame, step)("key")


@pytest.mark.parametrize("step", ["merge", "set_index", "sort_values", "shuffle"])
def test_selections_from_one_shuffled_frame_stay_in_line(step):
    table, frame = shuffled(step)
    frame = frame[frame["a"] > -9]
    columns = frame[["a", "b"]] + 0, 2 * frame["target"], frame["weight"]
    model = LaplacianRegressor().fit(*columns)
    kept = table[table["weight"] > 0]
    assert_allclose(model.predict(kept[["a", "b"]]), 2 * kept["a"])
    assert model.score(*columns) == pytest.approx(1)


@pytest.mark.parametrize("step", ["merge", "set_index", "shuffle"])
def test_arrays_from_separate_shuffles_draw_a_warning(step):
    frame = shuffled(step)[1]
    with pytest.warns(UserWarning, match="separate shuffles"):
        LaplacianRegressor().fit(frame[["a", "b"]].values, frame["a"].values)


@pytest.mark.parametrize("kind", [KernelPCAApprox, SparsifiedSpectralEmbedding])
def test_set_output_keeps_a_dask_frames_index_and_serves_polars(kind):
    table = pd.DataFrame(blobs(150, radius=2.0)[0], 1000 + np.arange(150), ["a", "b"])
    expected = build(kind).set_output(transform="pandas").fit_transform(table)
    model = build(kind).set_output(transform="pandas")
    frame = dd.from_pandas(table, npartitions=3)
    pd.testing.assert_frame_equal(model.fit_transform(frame), expected, atol=1e-3)
    pd.testing.assert_frame_equal(
        model.transform(frame.shuffle("a")).sort_index(), expected, atol=1e-3
    )
    found = model.set_output(transform="polars").fit_transform(da.from_array(table.values, 50))
    assert isinstance(found, pl.DataFrame)
    assert_allclose(found, expected, atol=1e-3)
