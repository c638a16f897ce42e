"""Seeded inputs, and exact answers on a few rows."""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import make_moons

from ._harness import Skip

# Rows on which an answer is compared with the dense one.
_CHECKED_ROWS = 40


def moons(n):
    return make_moons(n, noise=0.07, random_state=0)


def cube(n, d):
    """Even points in the unit cube, and a positive vector."""
    rng = np.random.default_rng(0)
    return rng.random((n, d)), rng.random(n)


def clumps(n, d):
    """Twenty clumps of unequal widths, each spanning at most five directions."""
    rng = np.random.default_rng(0)
    centres, widths = rng.random((20, d)), np.geomspace(0.02, 0.15, 20)
    parts = []
    for centre, width, rows in zip(centres, widths, np.array_split(np.arange(n), 20)):
        axes = np.linalg.qr(rng.normal(size=(d, min(d, 5))))[0]
        parts.append(centre + width * rng.normal(size=(len(rows), min(d, 5))) @ axes.T)
    return rng.permutation(np.vstack(parts))


def few_labels(y, per_class):
    """y with -1 in place of all but `per_class` labels of each class."""
    order = np.random.default_rng(0).permutation(len(y))
    few = np.full(len(y), -1)
    for label in np.unique(y[y >= 0]):
        few[order[y[order] == label][:per_class]] = label
    return few


def data_folder(options):
    if options.data is None:
        raise Skip("it needs --data FOLDER, with .npz files that hold X and y.")
    return options.data


def read(path, most, dtype=np.float64):
    """At most `most` random rows of a file's X and y, or None if it lacks either."""
    with np.load(path) as file:
        if "X" not in file or "y" not in file:
            return None
        X, y = file["X"], file["y"].astype(int)
    rows = np.sort(np.random.default_rng(0).permutation(len(y))[:most])
    return X[rows].astype(dtype), y[rows]


def exact_rows(X, kernel):
    """A few row numbers, each with its row of the graph's matrix, one at a time."""
    for row in np.linspace(0, len(X) - 1, _CHECKED_ROWS).astype(int):
        by_distance = kernel.facts.argument == "distance"
        argument = cdist(X[[row]], X, "sqeuclidean")[0] if by_distance else X @ X[row]
        with np.errstate(divide="ignore"):
            weights = kernel.profile(argument)
        weights[row] = 0
        yield row, weights


def product_error(X, kernel, v, result):
    """What `tol` bounds, on a few rows: the largest error over the largest of |A| |v|."""
    pairs = [(abs(result[row] - w @ v), abs(w) @ abs(v)) for row, w in exact_rows(X, kernel)]
    error, scale = np.max(pairs, axis=0)
    return float(error / scale)
