"""Answers at default settings beside the strongest peers, by kind of data (needs --data).

A file's kind is the start of its name: text_ (sentence embeddings), cell_, image_, table_, binary_,
net_ or sparse_ (tf-idf). It holds y, and either X or the CSR arrays data, indices, indptr and
shape. Tables are standardised. The graph peers share UMAP's graph of 15 neighbours, as in scanpy.
"""

import random
import warnings
from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

from skgeograph import LaplacianLabelPropagation, SparsifiedSpectralClustering

from ._data import data_folder, few_labels
from ._harness import Skip, Table, installed

KINDS = {kind: kind for kind in ("text", "cell", "image", "table", "net", "sparse")}
KINDS |= {"binary": "table", "mnist": "image", "usps": "image", "pendigits": "image"}
COLUMNS = {
    "told the count": ("ours", "Leiden", "k-means", "UMAP"),
    "not told": ("ours", "Leiden"),
    "few labels": ("ours", "Poisson"),
}


def read_set(path, kind, most):
    with np.load(path) as file:
        y = file["y"]
        if "indptr" in file:
            arrays = file["data"].astype(float), file["indices"], file["indptr"]
            X = sp.csr_matrix(arrays, tuple(file["shape"]))
        else:
            X = file["X"].astype(float)
    if kind != "net":
        rows = np.random.default_rng(1).permutation(len(y))[:most]
        X, y = X[rows], y[rows]
    if path.stem.startswith("table"):
        X = StandardScaler().fit_transform(X)
    return X, np.unique(y, return_inverse=True)[1]


def leiden_finder(W):
    """Leiden's clusters at a resolution."""
    import igraph

    upper = sp.triu(W, 1, "coo")
    graph = igraph.Graph(W.shape[0], np.column_stack([upper.row, upper.col]))

    def find(resolution):
        random.seed(0)
        found = graph.community_leiden("modularity", list(upper.data), resolution)
        return np.array(found.membership)

    return find


def leiden_with_count(find, count):
    """Bisect the resolution for `count` clusters. Tiny ones do not count against the peer."""
    bounds, best, least_miss = [-7.0, 3.5], None, np.inf
    while least_miss and bounds[1] - bounds[0] > 0.005:
        labels = find(np.exp(middle := np.mean(bounds)))
        sizes = np.bincount(labels)
        miss = np.count_nonzero(sizes >= min(10, 0.2 * len(labels) / count)) - count
        bounds[int(miss > 0)] = middle
        if abs(miss) < least_miss:
            best, least_miss = labels, abs(miss)
    return best


def scores(kind, X, y):
    """One score for each entry of COLUMNS, or NaN where a peer does not apply."""
    import graphlearning
    from umap import UMAP

    count, kmeans = y.max() + 1, KMeans(y.max() + 1, n_init=4, random_state=0)
    options = {"kernel": "precomputed" if kind == "net" else "auto", "random_state": 0}
    W, by_means = X, [None, None]
    if kind != "net":
        distances, neighbors = NearestNeighbors(n_neighbors=15).fit(X).kneighbors(X)
        known = neighbors, distances.astype(np.float32)
        umap = UMAP(n_components=5, min_dist=0, n_epochs=200, precomputed_knn=known, random_state=0)
        layout = umap.set_params(force_approximation_algorithm=True).fit_transform(X)
        W, by_means = umap.graph_, [kmeans.fit_predict(X), kmeans.fit_predict(layout)]
    find = leiden_finder(W)
    told, untold = (SparsifiedSpectralClustering(k, **options).fit(X) for k in (count, "auto"))
    found = [told.labels_, leiden_with_count(find, count), *by_means, untold.labels_, find(1.0)]
    row = [np.nan if labels is None else adjusted_rand_score(y, labels) for labels in found]
    poisson, accuracies = graphlearning.ssl.poisson(W, solver="gradient_descent", max_iter=300), []
    for few in few_labels(y, 1), few_labels(y, 5):
        given = np.flatnonzero(few >= 0)
        ours = LaplacianLabelPropagation(**options).fit(X, few).transduction_
        guesses = ours, poisson.fit_predict(given, y[given])
        accuracies.append([np.mean((guess == y)[few < 0]) for guess in guesses])
    return [*row, *np.mean(accuracies, axis=0)]


def run(options):
    paths = sorted(data_folder(options).glob("*.npz"))
    paths = [path for path in paths if path.stem.split("_")[0] in KINDS]
    if not paths:
        raise Skip(f"no file in {options.data} is named for a kind of data.")
    if not all(map(installed, ("graphlearning", "igraph", "umap"))):
        raise Skip("it needs graphlearning, igraph and umap-learn.")
    print("; ".join(f"{title}: {', '.join(names)}" for title, names in COLUMNS.items()))
    table, rows = Table(22, "set", *sum(COLUMNS.values(), ())), defaultdict(list)
    for path in options.size(paths, paths[:1]):
        kind = KINDS[path.stem.split("_")[0]]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Both sides warn of graphs in several pieces.
            rows[kind].append(scores(kind, *read_set(path, kind, options.size(4000, 500))))
        table.row(path.stem, *rows[kind][-1])
    print()
    means = {f"{kind}, {len(each)} sets": np.mean(each, axis=0) for kind, each in rows.items()}
    for title, row in [*means.items(), ("mean of the kinds", np.mean([*means.values()], axis=0))]:
        table.row(title, *row)
