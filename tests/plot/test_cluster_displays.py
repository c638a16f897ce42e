import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.cluster import DBSCAN, KMeans
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import NearestNeighbors, kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgeograph import KernelPCAApprox, SparsifiedSpectralClustering
from skgeograph.plot import ClusterDisplay, GraphDisplay, HierarchyDisplay

pytestmark = pytest.mark.filterwarnings("error")

X, y = make_blobs(120, 12, centers=5, random_state=0)
PLANE, PLANE_LABELS = make_blobs(600, centers=[[0, 0], [5, 0], [0, 5]], random_state=0)


def cluster(count=5, **params):
    return SparsifiedSpectralClustering(count, random_state=0, **params)


def agreement(positions, labels):
    """The fraction of points whose nearest other point on the map has their label."""
    nearest = NearestNeighbors(n_neighbors=1).fit(positions).kneighbors()[1][:, 0]
    return np.mean(labels[nearest] == labels)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cluster(), X),
        (cluster(metric="manhattan"), sp.csr_array(X)),
        (cluster(metric="precomputed"), pairwise_distances(X)),
        (cluster(metric="precomputed"), kneighbors_graph(X, 20, mode="distance")),
        (cluster(kernel="precomputed"), kneighbors_graph(X, 8)),
        (make_pipeline(StandardScaler(), KMeans(5, random_state=0)), pd.DataFrame(X)),
        (DBSCAN(8), X),
    ],
)
def test_a_map_keeps_the_classes_apart_and_names_each_cluster(model, data):
    display = ClusterDisplay.from_estimator(model.fit(data), data, max_points=80)
    assert display.positions.shape == (80, 2) and display.ax_.get_title() == "80 of 120 rows"
    assert agreement(display.positions, y[display.rows]) > 0.95
    assert [text.get_text() for text in display.texts_] == list("01234")


def test_a_map_does_not_invent_clusters_that_the_rows_lack():
    labels = np.random.default_rng(0).integers(5, size=len(X))
    positions = ClusterDisplay.from_predictions(X, labels).positions
    assert agreement(positions, labels) < 0.4 and agreement(positions, y) > 0.95


def test_the_graph_of_a_network_is_laid_out_and_its_edges_take_their_cluster_colours():
    W = kneighbors_graph(X, 8)
    display = GraphDisplay.from_estimator(cluster(kernel="precomputed").fit(W), W)
    assert agreement(display.positions, y) > 0.95
    assert len(np.unique(display.lines_.get_colors()[:, :3], axis=0)) == 5


def test_a_sample_holds_every_cluster_however_small():
    points = np.random.default_rng(0).random((100_000, 2))
    labels = np.minimum(np.arange(len(points)) // 3, 149)
    display = ClusterDisplay.from_predictions(points, labels, max_points=900)
    np.testing.assert_array_equal(np.bincount(display.labels)[:149], 3)
    np.testing.assert_array_equal(display.positions, points[display.rows])
    assert len(display.texts_) == 150 and len(display.rows) == 900


def test_adjacent_clusters_of_many_differ_in_colour():
    grid = np.indices((20, 7)).reshape(2, -1).T[np.random.default_rng(0).permutation(140)]
    colors = ClusterDisplay(grid, np.arange(140)).plot().scatter_.to_rgba(np.arange(140))
    first, second = np.nonzero(pairwise_distances(grid, metric="manhattan") == 1)
    assert (colors[first] != colors[second]).any(axis=1).all()


def test_outliers_are_crossed_out():
    far = np.array([[90.0, 90], [90.1, 90]])
    points = np.vstack([PLANE, far])
    display = ClusterDisplay.from_estimator(cluster(3).fit(points), points, max_points=50)
    np.testing.assert_array_equal(display.outliers_.get_offsets(), far)
    display = ClusterDisplay.from_predictions(points, np.append(PLANE_LABELS, [-1, -1]))
    np.testing.assert_array_equal(display.outliers_.get_offsets(), far)
    assert len(display.texts_) == 3


def test_points_are_coloured_by_confidence_or_by_given_labels_and_clusters_take_given_names():
    model = cluster(3).fit(PLANE)
    display = ClusterDisplay.from_estimator(model, PLANE, color_by="confidence", names="abc")
    np.testing.assert_allclose(display.scatter_.get_array(), model.predict_proba(PLANE).max(axis=1))
    assert [text.get_text() for text in display.texts_] == list("abc")
    sides = np.where(PLANE[:, 0] < 2, "left", "right")
    legend = ClusterDisplay.from_estimator(model, PLANE, sides).ax_.get_legend()
    assert [text.get_text() for text in legend.texts] == ["left", "right"]


@pytest.mark.parametrize("rows", [X[:1], X[:2], X[:3], np.ones((9, 4)), X[:9, :1]])
def test_tiny_and_constant_inputs_are_drawn(rows):
    display = ClusterDisplay.from_predictions(rows, np.arange(len(rows)) % 2)
    display.figure_.canvas.draw()
    assert display.positions.shape == (len(rows), 2) and np.isfinite(display.positions).all()


@pytest.mark.filterwarnings("default")
def test_a_fit_on_a_dask_array_has_a_map_and_a_hierarchy():
    chunked = da.from_array(PLANE, chunks=(200, 2))
    model = cluster("auto").fit(chunked)
    np.testing.assert_array_equal(
        ClusterDisplay.from_estimator(model, chunked).labels, model.labels_
    )
    assert HierarchyDisplay.from_estimator(model).sizes_[0].sum() == len(PLANE)


@pytest.mark.parametrize(
    "arguments",
    [
        {"color_by": "size"},
        {"color_by": "confidence", "y": PLANE_LABELS},
        {"names": ["only"]},
        {"positions": np.ones((600, 3))},
        {"max_points": 1},
    ],
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))}"):
        ClusterDisplay.from_estimator(cluster(3).fit(PLANE), PLANE, **arguments)


def test_an_estimator_without_clusters_or_levels_is_refused():
    with pytest.raises(NotFittedError):
        ClusterDisplay.from_estimator(cluster(), X)
    with pytest.raises(ValueError, match="has no clusters"):
        ClusterDisplay.from_estimator(KernelPCAApprox().fit(X), X)
    with pytest.raises(ValueError, match="n_clusters='auto'"):
        HierarchyDisplay.from_estimator(cluster().fit(X))


def test_each_cluster_of_a_hierarchy_lies_under_the_one_that_holds_it():
    fine = np.repeat([0, 1, 2, 3], [1, 5, 2, 3])
    display = HierarchyDisplay([fine, fine % 2], chosen=1).plot()
    assert [sizes.tolist() for sizes in display.sizes_] == [[5, 3, 2, 1], [8, 3]]
    assert [box.get_extents().x1 for box in display.bars_[0].get_paths()] == [5, 8, 10, 11]
    with pytest.raises(ValueError, match="nested"):
        HierarchyDisplay([fine % 2, fine]).plot()


def test_the_chosen_level_is_that_of_the_labels():
    model = cluster("auto").fit(X)
    display = HierarchyDisplay.from_estimator(model)
    np.testing.assert_array_equal(model.hierarchy_[display.chosen], model.labels_)
    assert "chosen" in display.ax_.get_yticklabels()[display.chosen].get_text()


def test_the_plots_are_reached_from_the_package_which_does_not_import_matplotlib():
    code = (
        "import sys, skgeograph as s; assert 'matplotlib' not in sys.modules; s.plot.GraphDisplay"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
