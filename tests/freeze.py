"""Save objects of every kind of fitted state, with their answers, in the current format.

When FORMAT_VERSION rises, ``python tests/freeze.py`` fills that format's folder in ``saved/``.
A file that exists is never written again.
"""

import copy
import os
import warnings
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import scipy.sparse as sp
from reference import ESTIMATORS, GRAPH_ESTIMATORS, answer, blobs, build, fit, target_for
from scipy.spatial.distance import cdist, cityblock
from sklearn.neighbors import KNeighborsTransformer

from skgeograph import (
    KernelDensityApprox,
    KernelGraphTransformer,
    KernelPCAApprox,
    KernelRidgeApprox,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    NeighborGraph,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
    compat,
    kernels,
)
from skgeograph.engine import KernelGraph, kernel_operator
from skgeograph.estimators._base import FORMAT_VERSION

FOLDER = Path(__file__).parent / "saved"
KERNELS = [
    kernels.AbsInnerProduct(),
    kernels.Cosine(),
    kernels.Exponential(0.7),
    kernels.Gaussian(0.7),
    kernels.Linear(),
    kernels.Log(0.5, 1.0),
    kernels.Matern([0.5, 2.0], 2.5),
    kernels.NeuralTangent(),
    kernels.PiecewiseExponential(1.0, 3.0),
    kernels.Polynomial(2, 0.5, 1.0),
    kernels.Power(1.5),
    kernels.Radial(np.sqrt),
    kernels.RadialPolynomial((1.0, 0.5)),
    kernels.Student(2.0, 2.5),
    kernels.Threshold(0.7),
]
# Of a long fitted array, so many rows are kept for comparison.
KEPT_ROWS = 200


def fitted_attributes(model):
    names = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    return [name for name in names if hasattr(model, name)]


def fitted_arrays(model):
    """The first rows of each public array that a pickle of the model holds."""
    arrays = {name: getattr(model, name) for name in fitted_attributes(model)}
    return {name: A[:KEPT_ROWS] for name, A in arrays.items() if isinstance(A, np.ndarray)}


def small_estimators():
    X, y = blobs(55, radius=3.0)
    rows, queries, y = X[:45], X[40:], y[:45]
    student, weights = kernels.Student(1.0, 3.0), np.arange(45) % 4
    for kind in ESTIMATORS:
        yield "default", fit(kind, rows, y), queries
        yield "weighted", fit(kind, rows, y, weights, kernel=student), queries
        matrix = student(rows)
        yield "precomputed", fit(kind, matrix, y, kernel="precomputed"), student(queries, rows)
    wide = sp.csr_array(np.hstack([X, np.zeros((55, 10))]))
    for kind in GRAPH_ESTIMATORS:
        yield "sparse_cosine", fit(kind, wide[:45], y, metric="cosine"), wide[40:]
        yield "neighbors", fit(kind, rows, y, kernel="nearest_neighbors"), queries
        yield "repeated", fit(kind, np.vstack([rows, rows[:20]]), np.append(y, y[:20])), queries
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The graph has")
        far = np.vstack([rows, [1e3, 0]])
        yield "outlier", build(SparsifiedSpectralEmbedding, gamma=0.2).fit(far), queries
    tall = blobs(130, 30, radius=4.0)[0]
    yield "consensus", build(SparsifiedSpectralClustering).fit(tall[:120]), tall[115:]
    yield "centroids", fit(LaplacianLabelPropagation, tall[:120], np.arange(120) % 3), tall[115:]
    tags = np.where(np.arange(45)[:, None] < 12, np.eye(3, dtype=int)[y], -1)
    yield "tags", build(LaplacianLabelPropagation).fit(rows, tags), queries
    yield "smoothed", build(LaplacianRegressor, smoothing="auto").fit(rows, 1.0 * y), queries
    counted = build(SparsifiedSpectralClustering, n_clusters="auto", min_cluster_size=5)
    yield "hierarchy", counted.fit(tall[:120]), tall[115:]
    marking = build(SparsifiedSpectralClustering, mark_noise=True).fit(tall[:100])
    yield "noise_and_batch", marking.partial_fit(tall[100:120]), 3 * tall[115:]
    mixed = blobs(130, 30, radius=1.0)[0]  # Only clusters that overlap divide a vote.
    yield "overlapping", build(SparsifiedSpectralClustering).fit(mixed[:120]), mixed[115:]
    yield "linear", fit(KernelPCAApprox, rows, y, kernel="linear"), queries
    yield "inverse", fit(KernelPCAApprox, rows, y, fit_inverse_transform=True), queries


def metric_estimators():
    X, y = blobs(55, 4, radius=3.0)
    y, table = y[:45], cdist(X, X[:45])
    lists = KNeighborsTransformer(n_neighbors=12).fit(X[:45]).transform(X)
    for name, rows, metric, params in [
        ("minkowski", X, "minkowski", {"p": 3, "w": np.arange(1.0, 5)}),
        ("mahalanobis", X, "mahalanobis", {"V": np.cov(X.T)}),
        ("correlation", X, "correlation", None),
        ("haversine", X[:, :2] / 10, "haversine", None),
        ("jaccard", 1.0 * (np.tile(X, 5) > np.linspace(-3, 3, 20)), "jaccard", None),
        ("missing", np.where(np.eye(55, 4), np.nan, X), "nan_euclidean", None),
        ("gower", np.where(np.eye(55, 4), np.nan, X.round()), "gower", {"categorical": [1]}),
        ("function", X, cityblock, {"w": np.arange(1.0, 5)}),
        ("distances", table, "precomputed", None),
        ("sparse_distances", lists, "precomputed", None),
    ]:
        # All graph estimators keep a metric alike, so two stand for them.
        for kind in (SparsifiedSpectralClustering, KernelGraphTransformer):
            yield name, fit(kind, rows[:45], y, metric=metric, metric_params=params), rows[40:]


def coarsened_estimators():
    X, y = blobs(16_400, radius=3.0)
    X = (np.round(X * 512) / 512).astype(np.float32)  # Few digits keep the files small.
    rows, queries, y = X[:16_200], X[16_100:], y[:16_200]
    for kind in GRAPH_ESTIMATORS:
        if kind is not KernelGraphTransformer:
            yield "coarsened", fit(kind, rows, y), queries
    yield "coarsened_rbf", fit(GRAPH_ESTIMATORS[0], rows, y, gamma=0.1), queries


def walked_rows(codes, width):
    """Rows of whole numbers that compress well: each code stands for a place on a random walk."""
    steps = np.random.default_rng(0).integers(-9, 10, (codes.shape[1], 64, width))
    places = np.clip(np.round(3 * codes).astype(int) + 32, 0, 63)
    rows = steps.cumsum(axis=1)[np.arange(codes.shape[1]), places]
    return rows.reshape(len(codes), -1).astype(np.float32)


def documents(n, length=10):
    """Sparse weights of words, half of them common ones and half from the row's own topic."""
    rng = np.random.default_rng(0)
    words = 60 * (1 + np.arange(n) % 40)[:, None] + rng.integers(60, size=(n, length))
    words[:, : length // 2] = rng.integers(40, size=(n, length // 2))
    rows = np.repeat(np.arange(n), length)
    return sp.csr_array((rng.integers(64, 256, n * length) / 64, (rows, words.ravel())))


def searching_estimators():
    """Models so large that new rows get approximate neighbours, which depend on the settings."""
    X = walked_rows(blobs(20_000, 8, radius=2.0)[0], 32)
    model = build(SparsifiedSpectralClustering).fit(X[:18_000])  # Its graph is contracted, too.
    yield "inverted_file", model, X[18_000:]
    X, y = documents(26_300), np.arange(26_000) % 7 / 1
    yield "inverted_index", build(LaplacianRegressor).fit(X[:26_000], y), X[26_000:]
    X = walked_rows(blobs(3300, 6, radius=2.0)[0], 6)
    model = build(LaplacianRegressor, metric="minkowski", metric_params={"p": 3})
    # Reversed rows are unlike the others, so a shortlist misses some of their neighbours.
    yield "shortlist", model.fit(X[:3000], y[:3000]), X[3000:, ::-1]


def kernel_pca_routes():
    plane, space = blobs(6100)[0].astype(np.float32), blobs(3100, 8)[0].astype(np.float32)
    for route, X, params in [
        ("cells", plane, {"gamma": 0.01}),
        ("landmarks", space, {"gamma": 0.002}),
        ("lanczos", space, {"gamma": 0.1, "tol": 1e-6}),
    ]:
        model = build(KernelPCAApprox, n_components=2, **params).fit(X[:-100])
        assert model.plan_.solve.method == route, model.plan_
        yield route, model, X[-150:]


def kernel_methods():
    X, y = blobs(55, radius=3.0)
    yield "default", build(KernelRidgeApprox).fit(X[:45], y[:45]), X[40:]
    yield "default", build(KernelDensityApprox).fit(X[:45]), X[40:]
    yield "haversine", build(KernelRidgeApprox, metric="haversine").fit(X[:45] / 9, y[:45]), X / 9
    words = documents(55)
    yield "sparse", build(KernelRidgeApprox).fit(words[:45], X[:45]), words[40:]


def dask_estimators():
    import dask.array as da

    X, y = blobs(1300, radius=3.0)
    blocks = da.from_array(X[:1200], chunks=(400, -1))
    with mock.patch("skgeograph.graph.blocks.sample.landmark_budget", return_value=300):
        for kind in ESTIMATORS:
            if kind is not KernelGraphTransformer:
                model = build(kind)
                yield "dask", model.fit(blocks, target_for(model, y[:1200])), X[1150:]
        wide = blobs(1300, 12, radius=2.0)[0]
        frame = da.from_array(wide[:1200], chunks=(400, -1)).to_dask_dataframe()
        yield "dask_frame", build(SparsifiedSpectralClustering).fit(frame), wide[1150:]


def estimators():
    """A file name and its contents, for each kind of fitted state."""
    for group in (
        small_estimators,
        metric_estimators,
        coarsened_estimators,
        searching_estimators,
        kernel_pca_routes,
        kernel_methods,
        dask_estimators,
    ):
        for name, model, queries in group():
            saved = {"model": model, "queries": queries, "answers": answer(model, queries)}
            saved["arrays"] = fitted_arrays(model)
            if name != "dask":  # Lazy attributes are not saved.
                saved["attributes"] = fitted_attributes(model)
            if hasattr(model, "predict"):
                saved["predictions"] = model.predict(queries)
            if isinstance(model, SparsifiedSpectralClustering):
                saved["probabilities"] = model.predict_proba(queries)
            if getattr(model, "fit_inverse_transform", False):
                saved["restored"] = model.inverse_transform(saved["answers"])
            yield f"{type(model).__name__}-{name}", saved


def neighbor_graphs():
    X = blobs(55, 4, radius=3.0)[0]
    for name, metric, weights in [
        ("default", "euclidean", None),
        ("weighted", "cosine", np.arange(45) % 4),
    ]:
        graph = NeighborGraph(5, metric=metric).fit(X[:45], sample_weight=weights)
        saved = {"graph": graph, "own": graph.kneighbors(), "new": graph.kneighbors(X[45:])}
        yield name, saved | {"queries": X[45:]}


def engine_objects():
    """A file name and its contents, for each kernel's graph and for each saved operator."""
    rng = np.random.default_rng(0)
    X, Y, v = rng.random((60, 2)), rng.random((40, 2)), rng.normal(size=60)
    for kernel in KERNELS:
        graph = KernelGraph(X, kernel, random_state=0)
        saved = {"graph": graph, "kernel": kernel, "facts": kernel.facts, "X": X, "v": v}
        yield f"graph-{type(kernel).__name__}", saved | {"product": graph.adjacency @ v}
    for method, kernel in [
        ("auto", kernels.Student()),
        ("gauss", kernels.Gaussian(3.0)),
        ("polynomial", kernels.Gaussian(0.1)),
        ("sweep", kernels.AbsInnerProduct()),
    ]:
        K = kernel_operator(Y, kernel, X, method=method, tol=1e-9)
        saved = {"operator": K, "v": v, "product": K @ v, "transposed": K.T @ v[:40]}
        yield f"operator-{method}", saved


def compat_answer(model, queries):
    """What a drop-in says about new rows or, if it says nothing, its deferred matrix."""
    if hasattr(model, "predict_proba") or hasattr(model, "transform"):
        return answer(model, queries)
    matrix = model.affinity_matrix_
    return matrix.toarray() if sp.issparse(matrix) else matrix


def compat_estimators():
    """A file name and its contents, for each kind of state that the engine leaves in a drop-in."""
    X, y = blobs(55, radius=3.0)
    few = np.where(np.arange(45) < 12, y[:45], -1)
    for name, model in [
        ("rbf", compat.SpectralClustering(3, random_state=0)),
        ("neighbors", compat.SpectralEmbedding(n_neighbors=20, random_state=0)),
        ("rbf", compat.LabelPropagation(gamma=0.5)),
        ("knn", compat.LabelSpreading("knn")),
        ("linear", compat.KernelPCA()),
        ("inverse", compat.KernelPCA(2, kernel="rbf", fit_inverse_transform=True)),
    ]:
        with mock.patch.dict(os.environ, SKGEOGRAPH_FALLBACK="0"):
            model.fit(X[:45], few)
        # A copy answers, so that the saved model's deferred attributes stay deferred.
        answers = compat_answer(copy.deepcopy(model), X[40:])
        saved = {"model": model, "queries": X[40:], "answers": answers}
        yield f"{type(model).__name__}-{name}", saved | {"arrays": fitted_arrays(model)}


def save_missing(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, saved in files:
        if not (folder / f"{name}.joblib").exists():
            joblib.dump(saved, folder / f"{name}.joblib", compress=("xz", 9))


if __name__ == "__main__":
    save_missing(FOLDER / f"format_{FORMAT_VERSION}", estimators())
    save_missing(FOLDER / f"format_{FORMAT_VERSION}" / "graph", neighbor_graphs())
    save_missing(FOLDER / f"format_{FORMAT_VERSION}" / "engine", engine_objects())
    save_missing(FOLDER / f"format_{FORMAT_VERSION}" / "compat", compat_estimators())
