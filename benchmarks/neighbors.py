"""Graphs of 15 neighbours by our searches and by pynndescent, which compiles for minutes."""

import time
from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import pairwise_distances

from skgeograph.engine.neighbors import _descent, nearest_neighbors
from skgeograph.utils.parallel import resolve_threads

from ._data import read
from ._harness import Table, check

K = 15
CHECKED_ROWS = 200
# The recall of the checked rows may fall this far below that of the search's own sample.
SAMPLING_ERROR = 0.03


def embeddings(n, d):
    """A hundred overlapping groups, each spanning twenty directions, under noise."""
    rng = np.random.default_rng(0)
    X = 0.3 * rng.standard_normal((n, d), np.float32)
    for rows in np.array_split(rng.permutation(n), 100):
        X[rows] += rng.normal(size=d) + rng.normal(size=(len(rows), 20)) @ rng.normal(
            0, 0.25, (20, d)
        )
    return X


def documents(n, words=50_000):
    """tf-idf rows of 40 words by Zipf's law, and 25 from one of a thousand subjects."""
    rng = np.random.default_rng(0)
    subjects = rng.integers(words, size=(1000, 80))
    special = subjects[rng.integers(1000, size=(n, 1)), rng.integers(80, size=(n, 25))]
    columns = np.hstack([special, rng.zipf(1.2, (n, 40)) % words]).ravel().astype(np.int32)
    rows = np.repeat(np.arange(n, dtype=np.int32), 65)
    counts = sp.csr_array((np.ones(len(rows)), (rows, columns)), (n, words))
    return sp.csr_array(TfidfTransformer().fit_transform(counts))


def cases(options):
    """A name, the rows, the metric, and whether our search runs in its rough mode."""
    n = options.size(100_000, 2000)
    wide = embeddings(n, 384)
    yield "384 features", wide, "euclidean", False
    yield "384 features, rough", wide, "euclidean", True
    yield "32 features", embeddings(n, 32), "euclidean", False
    yield "384 features, manhattan", wide[: n // 2], "manhattan", False
    yield "sparse text", documents(n // 2), "euclidean", False
    if options.data is not None and (options.data / "mnist.npz").exists():
        images = read(options.data / "mnist.npz", n, np.float32)[0]
        yield "MNIST", images, "euclidean", False
        yield "MNIST, manhattan", images, "manhattan", False


def ours(X, metric, rough):
    return nearest_neighbors(X, K, metric=metric, n_threads=resolve_threads(None), rough=rough)


def peer(X, metric):
    from pynndescent import NNDescent

    X = sp.csr_matrix(X) if sp.issparse(X) else X
    return NNDescent(X, metric, n_neighbors=K + 1, n_jobs=-1, random_state=0).neighbor_graph[0]


def timed(search, X, warm_rows):
    """The seconds and the result of a search, once a smaller one has compiled its loops."""
    search(X[:warm_rows])
    start = time.perf_counter()
    result = search(X)
    return time.perf_counter() - start, result


def recall(X, metric, lists):
    """The share of their true neighbours that the first rows list."""
    table = pairwise_distances(X[:CHECKED_ROWS], X, metric=metric)
    np.fill_diagonal(table, np.inf)
    radii = np.partition(table, K - 1, axis=1)[:, [K - 1]] * (1 + 1e-6)
    found = (np.take_along_axis(table, lists[:CHECKED_ROWS], axis=1) <= radii).sum(axis=1)
    return float(np.minimum(found, K).mean() / K)


def run(options):
    headings = "rows", "our search    ", "seconds", "recall", "peer s", "its recall", "over ours"
    table = Table(24, "", *headings, "answer")
    for name, X, metric, rough in cases(options):
        seconds, found = timed(partial(ours, metric=metric, rough=rough), X, 40_000)
        share, theirs = recall(X, metric, found.indices), [None] * 3
        if not options.quick:
            peer_seconds, lists = timed(partial(peer, metric=metric), X, 5000)
            theirs = peer_seconds, recall(X, metric, lists), peer_seconds / seconds
        verdict = check(share >= (0.8 if rough else 0.95) - SAMPLING_ERROR, f"neighbours: {name}")
        table.row(name, X.shape[0], found.search.method, seconds, share, *theirs, verdict)
    if not options.quick:
        X = embeddings(5000, 32)
        with _descent.Descent(X, "manhattan", {}, seed=0) as descent:
            share = recall(X, "manhattan", descent.candidates(20))
        verdict = check(share >= 0.95, "neighbours from pynndescent's own process")
        print(f"\npynndescent as the estimators start it: recall {share:.3f}, {verdict}")
