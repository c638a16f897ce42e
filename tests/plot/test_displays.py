import subprocess
import sys

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skgeograph import (
    KernelGraphTransformer,
    KernelPCAApprox,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
)
from skgeograph.plot import EmbeddingDisplay, GraphDisplay, SpectrumDisplay

X, y = make_blobs(300, centers=[[0, 0], [5, 0], [0, 5]], random_state=0)


@pytest.fixture(scope="module")
def clustering():
    return SparsifiedSpectralClustering(3, random_state=0).fit(X)


def drawn(display):
    return np.asarray(display.scatter_.get_offsets())


@pytest.mark.parametrize("kind", [KernelPCAApprox, SparsifiedSpectralEmbedding])
def test_an_embedding_is_drawn_at_the_chosen_coordinates(kind):
    model = kind(3, random_state=0).fit(X)
    display = EmbeddingDisplay.from_estimator(model, X, y, components=(2, 0))
    np.testing.assert_allclose(drawn(display), model.transform(X)[:, [2, 0]])
    np.testing.assert_array_equal(display.scatter_.get_array(), y)
    assert display.ax_.get_xlabel() == "Component 2"


def test_a_clustering_is_drawn_without_its_constant_eigenvector(clustering):
    display = EmbeddingDisplay.from_estimator(clustering, X)
    np.testing.assert_array_equal(drawn(display), clustering.embedding_[:, 1:])
    np.testing.assert_array_equal(display.scatter_.get_array(), clustering.labels_)


def test_a_fit_on_a_dask_array_can_be_drawn():
    chunked = da.from_array(X, chunks=(100, 2))
    model = SparsifiedSpectralClustering(3, random_state=0).fit(chunked)
    for kind in (EmbeddingDisplay, GraphDisplay):
        np.testing.assert_array_equal(kind.from_estimator(model, chunked).values, model.labels_)


def test_a_single_coordinate_is_drawn_against_the_order_of_the_points():
    np.testing.assert_array_equal(drawn(EmbeddingDisplay([5.0, 3.0]).plot()), [[0, 5], [1, 3]])


@pytest.mark.parametrize(
    "container",
    [
        np.ndarray.tolist,
        sp.coo_array,
        lambda X: pd.DataFrame(X, index=np.arange(len(X))[::-1]),
        lambda X: da.from_array(X, chunks=(70, 2))[da.ones(len(X), chunks=70) > 0],
    ],
)
def test_a_sample_keeps_rows_and_colours_together(container):
    model = KernelPCAApprox(random_state=0).fit(X)
    display = EmbeddingDisplay.from_estimator(model, container(X), np.arange(300), max_points=40)
    assert len(set(display.values)) == 40 and display.ax_.get_title() == "40 of 300 rows"
    np.testing.assert_allclose(drawn(display), model.transform(X)[display.values], atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("library", [pd, pl])
def test_a_pipeline_on_a_frame_is_drawn_through_its_earlier_steps(library):
    frame = library.DataFrame({"a": X[:, 0], "b": X[:, 1]})
    model = make_pipeline(StandardScaler(), KernelPCAApprox(random_state=0))
    model.set_output(transform=library.__name__).fit(frame)
    display = EmbeddingDisplay.from_estimator(model, frame)
    np.testing.assert_allclose(drawn(display), np.asarray(model.transform(frame)))


@pytest.mark.parametrize("kernel", ["auto", "rbf"])
def test_the_graph_of_all_training_rows_is_the_affinity_matrix(kernel):
    model = KernelGraphTransformer(kernel=kernel, random_state=0).fit(X)
    display = GraphDisplay.from_estimator(model, X)
    assert abs(display.affinity - model.affinity_matrix_).max() <= 1e-12
    assert len(display.lines_.get_segments()) == model.affinity_matrix_.nnz // 2 > len(X)


def test_the_strongest_edges_are_kept_and_drawn_darkest():
    W = np.array([[9.0, 5, 1], [5, 0, 3], [1, 3, 0]])
    positions = np.array([[0.0, 0], [1, 0], [0, 1]])
    lines = GraphDisplay(positions, W).plot(max_edges=2).lines_
    np.testing.assert_array_equal(lines.get_segments(), positions[[[1, 2], [0, 1]]])
    assert lines.get_colors()[0, 3] < lines.get_colors()[1, 3]


def test_a_graph_without_edges_still_shows_its_points():
    display = GraphDisplay(X, sp.csr_array((300, 300))).plot()
    assert not display.lines_.get_segments() and len(drawn(display)) == 300


def test_classes_get_a_legend_and_real_values_a_colour_bar():
    known = np.arange(300) < 30
    names = np.where(known, np.array(["ash", "elm", "oak"])[y], None)
    display = GraphDisplay.from_estimator(LaplacianLabelPropagation().fit(X, names), X)
    assert [text.get_text() for text in display.ax_.get_legend().texts] == ["ash", "elm", "oak"]
    regressor = LaplacianRegressor().fit(X, np.where(known, X[:, 0], np.nan))
    display = GraphDisplay.from_estimator(regressor, X)
    np.testing.assert_array_equal(display.scatter_.get_array(), regressor.transduction_)
    assert display.scatter_.colorbar is not None


def test_flat_rows_of_many_features_are_projected_on_their_principal_plane():
    tilted = X @ np.linalg.qr(np.random.default_rng(0).normal(size=(6, 2)))[0].T
    display = GraphDisplay.from_estimator(KernelGraphTransformer().fit(tilted), tilted)
    np.testing.assert_allclose(rbf_kernel(drawn(display)), rbf_kernel(X), atol=1e-9)


def test_a_precomputed_graph_must_be_square_and_is_sampled_on_both_axes():
    W = rbf_kernel(X)
    model = SparsifiedSpectralClustering(3, kernel="precomputed", random_state=0).fit(W)
    with pytest.raises(ValueError, match="square"):
        GraphDisplay.from_estimator(model, W[:50])
    display = GraphDisplay.from_estimator(model, W, positions=X, max_points=50)
    expected = rbf_kernel(drawn(display)) - np.eye(50)
    np.testing.assert_allclose(display.affinity.toarray(), expected, atol=1e-12)


def test_the_spectrum_of_a_clustering_reaches_beyond_its_gap(clustering):
    display = SpectrumDisplay.from_estimator(clustering, X)
    values = display.line_.get_ydata()
    np.testing.assert_array_equal(values[:3], clustering.eigenvalues_)
    assert values[3] > 2 * values[2] and display.cut_.get_xdata()[0] == 3.5


def test_the_spectrum_of_kernel_pca_is_drawn_from_zero_without_a_cut():
    model = KernelPCAApprox(2, random_state=0).fit(X)
    display = SpectrumDisplay.from_estimator(model)
    np.testing.assert_array_equal(display.line_.get_ydata(), model.eigenvalues_)
    assert display.cut_ is None and display.ax_.get_ylim()[0] <= 0


@pytest.mark.parametrize("kind", [EmbeddingDisplay, GraphDisplay, SpectrumDisplay])
def test_a_display_draws_on_the_given_axes_in_the_given_style(kind, clustering):
    figure, ax = plt.subplots()
    display = kind.from_estimator(clustering, X, ax=ax, color="red", lw=2)
    figure.canvas.draw()
    assert display.ax_ is ax and display.figure_ is figure and ax.has_data()
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize(
    ("kind", "model", "lacks"),
    [
        (EmbeddingDisplay, LaplacianLabelPropagation(), "embedding"),
        (GraphDisplay, KernelPCAApprox(), "graph"),
        (SpectrumDisplay, KernelGraphTransformer(), "spectrum"),
    ],
)
def test_an_unsuitable_or_unfitted_estimator_is_refused(kind, model, lacks):
    with pytest.raises(ValueError, match=f"has no {lacks}.*SparsifiedSpectralClustering"):
        kind.from_estimator(model, X)
    with pytest.raises(NotFittedError):
        kind.from_estimator(SparsifiedSpectralClustering(), X)


@pytest.mark.parametrize(
    "arguments", [{"components": (0, 3)}, {"components": ()}, {"max_points": 0}, {"y": y[:5]}]
)
def test_a_bad_argument_is_named(arguments, clustering):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))}"):
        EmbeddingDisplay.from_estimator(clustering, X, **arguments)


def test_without_matplotlib_the_package_imports_and_its_plots_name_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import skgeograph; print('imported')\n"
        "import skgeograph.plot"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "imported" in result.stdout and "skgeograph[plot]" in result.stderr
