"""Clusters of plain, long-tailed, copied and noisy versions of each set (needs --data).

The files are those of real_data. Every set is used whole, and the adjusted Rand index is taken on
its own rows. Rows of noise, and rows that are marked as noise, each count as a cluster.
"""

import warnings
from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from skgeograph import SparsifiedSpectralClustering

from ._data import data_folder
from ._harness import Skip, Table
from .real_data import KINDS, read_set


def plain(X, y, rng):
    return X, y


def long_tailed(X, y, rng):
    """The class of rank r keeps a share of 1 / r of its rows, and at least four."""
    ranks = rng.permutation(y.max() + 1) + 1
    kept = [np.flatnonzero(y == label) for label in range(len(ranks))]
    rows = np.concatenate([each[: max(4, len(each) // rank)] for each, rank in zip(kept, ranks)])
    return X[rows], y[rows]


def copied(X, y, rng):
    """A twentieth of the rows get up to 30 versions, well within their ten nearest neighbours."""
    chosen = rng.choice(len(y), max(1, len(y) // 20), replace=False)
    counts = rng.integers(1, 31, len(chosen))
    copies = X[np.repeat(chosen, counts)]
    if sp.issparse(X):
        copies.data *= rng.uniform(0.7, 1.3, copies.nnz)
        return sp.vstack([X, copies], "csr"), y
    reach = NearestNeighbors(n_neighbors=11).fit(X).kneighbors(X[chosen])[0][:, -1:]
    steps = rng.standard_normal(copies.shape) / np.sqrt(X.shape[1])
    return np.vstack([X, copies + 0.3 * np.repeat(reach, counts, axis=0) * steps]), y


def noisy(X, y, rng):
    """A sixth more rows, which take each feature from another row."""
    n = len(y) // 6
    if sp.issparse(X):
        entries = sp.coo_array(X[:n])
        noise = sp.csr_matrix(
            (entries.data, (rng.permutation(entries.row), entries.col)), X[:n].shape
        )
        return sp.vstack([X, noise], "csr"), np.append(y, np.full(n, -1))
    return np.vstack([X, rng.permuted(X, axis=0)[:n]]), np.append(y, np.full(n, -1))


VERSIONS = (plain, long_tailed, copied, noisy)


def scores(X, y):
    def singled_out(labels):
        return np.where(labels < 0, -1 - np.arange(len(labels)), labels)[: len(y)]

    count, options = int(y.max()) + 1, {"mark_noise": bool(y.min() < 0), "random_state": 0}
    models = [SparsifiedSpectralClustering(each, **options) for each in (count, "auto")]
    models.append(KMeans(count, n_init=2, random_state=0))
    return [adjusted_rand_score(singled_out(y), singled_out(m.fit_predict(X))) for m in models]


def run(options):
    paths = sorted(data_folder(options).glob("*.npz"))
    kinds = {path: KINDS.get(path.stem.split("_")[0]) for path in paths}
    paths = [path for path in paths if kinds[path] not in (None, "net")]
    if not paths:
        raise Skip(f"no file in {options.data} is named for a kind of data.")
    print("For each of " + ", ".join(version.__name__ for version in VERSIONS) + ":")
    table, rows = Table(22, "set", *("told", "auto", "k-means") * len(VERSIONS)), defaultdict(list)
    for path in options.size(paths, paths[:1]):
        X, y = read_set(path, kinds[path], options.size(None, 300))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Graphs in several pieces draw a warning.
            found = [scores(*version(X, y, np.random.default_rng(0))) for version in VERSIONS]
        rows[kinds[path]].append(np.ravel(found))
        table.row(path.stem, *rows[kinds[path]][-1])
    table.row("mean of the kinds", *np.mean([np.mean(each, axis=0) for each in rows.values()], 0))
