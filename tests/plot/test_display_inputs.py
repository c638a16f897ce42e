"""Displays take what a fit takes, keep the user's text, and agree with each other."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import networkx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from reference import blobs, build
from scipy.spatial.distance import cdist

from skgeograph import KernelPCAApprox, NeighborGraph, SparsifiedSpectralClustering
from skgeograph.plot import (
    ClusterDisplay,
    EmbeddingDisplay,
    GraphDisplay,
    HierarchyDisplay,
    SpectrumDisplay,
)

plt.switch_backend("agg")
X, y = blobs(240)
TABLE = pd.DataFrame(X, columns=["a", "b"])
DISPLAYS = [ClusterDisplay, GraphDisplay, EmbeddingDisplay]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "held_as",
    [pl.from_pandas, pa.table, lambda table: dd.from_pandas(table, 3), NeighborGraph().fit],
)
def test_displays_of_one_model_draw_the_same_rows_from_any_table(held_as):
    table = held_as(TABLE)
    model = build(SparsifiedSpectralClustering).fit(table)
    clusters, *others = (kind.from_estimator(model, table, y, max_points=60) for kind in DISPLAYS)
    assert_array_equal(clusters.positions, X[clusters.rows])
    assert_array_equal(others[0].positions, clusters.positions)
    assert_array_equal(others[1].embedding, model.embedding_[clusters.rows])
    assert_array_equal(others[1].values, y[clusters.rows])


def test_colours_stay_with_their_rows_in_a_shuffled_dask_frame():
    frame = dd.from_pandas(TABLE.assign(key=np.arange(240) % 7), 6).shuffle("key")
    rows = frame[["a", "b"]]
    model = build(SparsifiedSpectralClustering).fit(TABLE)
    display = ClusterDisplay.from_estimator(model, rows, frame["a"], max_points=60)
    assert_array_equal(display.values, display.positions[:, 0])
    assert_array_equal(
        display.labels, model.predict(pd.DataFrame(display.positions, None, ["a", "b"]))
    )
    pca = KernelPCAApprox().fit(rows)
    assert EmbeddingDisplay.from_estimator(pca, rows, max_points=60).embedding.shape == (60, 2)


@pytest.mark.parametrize(
    "rows, metric",
    [
        (TABLE.assign(kind=np.array(list("uvw"))[y]), "gower"),
        (networkx.planted_partition_graph(3, 80, 0.3, 0.01, seed=0), "euclidean"),
        (np.where(y == y[:, None], cdist(X, X), np.inf), "precomputed"),
    ],
)
def test_mixed_tables_networks_and_unlinked_rows_share_one_layout(rows, metric):
    model = build(SparsifiedSpectralClustering, metric=metric).fit(rows)
    clusters, graph = (kind.from_estimator(model, rows, max_points=90) for kind in DISPLAYS[:2])
    given = ClusterDisplay.from_predictions(rows, model.labels_, metric=metric, max_points=90)
    assert_array_equal(graph.positions, clusters.positions)
    for display in (clusters, given):
        nearest = cdist(display.positions, display.positions).argsort()[:, 1]
        assert np.mean(display.labels[nearest] == display.labels) > 0.9


def test_the_users_text_stays_text():
    names = np.array(["$$", r"$\wrong{$", "_private"])
    displays = [
        ClusterDisplay(X, y, values=names[y], names=names, title=names[1]),
        GraphDisplay(X, np.eye(240), values=names[y], title=names[1]),
        EmbeddingDisplay(X, values=names[y], title=names[1]),
        HierarchyDisplay([y], names=names),
        SpectrumDisplay([0, 1], name=names[1]),
    ]
    for display in displays:
        display.plot().figure_.canvas.draw()
    assert {text.get_text() for text in displays[2].ax_.get_legend().get_texts()} == set(names)


@pytest.mark.parametrize("count", [16, 40])
def test_many_classes_have_a_legend_and_colours_of_their_own(count):
    legend = ClusterDisplay(X, y, values=np.arange(240) % count).plot().ax_.get_legend()
    assert len({tuple(dot.get_color()) for dot in legend.legend_handles}) == count


def test_a_hierarchy_names_its_chosen_clusters_and_leaves_out_noise():
    levels = [[0, 1, 2, 2, 2, -1], [7, 7, 4, 4, 4, -1]]
    display = HierarchyDisplay(levels, chosen=1, names={4: "large", 7: "small"}).plot()
    assert [text.get_text() for text in display.texts_] == ["large", "small"]
    assert display.sizes_[1].tolist() == [3, 2]
