"""The descriptions of the parameters and attributes that all graph estimators have."""

import textwrap
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_METRIC = """\
metric : str or callable, default="euclidean"
    The distance between rows: any name that `NearestNeighbors` knows, your own function of
    two rows, "gower" for a table of numbers, categories and gaps, or "precomputed" if X holds
    distances. See :ref:`metrics`.
metric_params : dict, default=None
    The parameters of the metric, such as ``{"p": 3}`` for "minkowski", or the further keyword
    arguments of a function."""

_SHARED = {
    "metric": _METRIC,
    "kernel": """\
kernel : str, Kernel or LocallyScaled, default="auto"
    "auto" links each point to its neighbours, at a scale that follows the local density. "rbf",
    "nearest_neighbors", "poly", "cosine", "linear" and "precomputed" mean what they mean in
    scikit-learn. A name, or an object from :mod:`skgeograph.kernels`, gives that very graph.
gamma : float, default=None
    The coefficient of "rbf" and "poly". None chooses it from the data. Setting it turns
    "auto" into "rbf".
n_neighbors : int, default=None
    For "auto" and "nearest_neighbors": the neighbours of each distinct point, counting itself.
    None means 10 for "nearest_neighbors", and lets "auto" choose.
"""
    + _METRIC,
    "running": """\
memory : str, path or joblib.Memory, default=None
    A folder that caches the neighbours, so that a grid search finds them once for each fold.
n_jobs : int, default=None
    Threads, as in joblib, but None uses all that are available. Results do not depend on it.
random_state : int, RandomState or Generator, default=None
    Seeds all sampling, for results that can be repeated.
verbose : bool, default=False
    Whether to show a progress bar for each stage.""",
    "fitted": """\
graph_ : NeighborGraph
    The rows with their neighbours. A fit that takes it in place of X does not search again.
kernel_ : Kernel, LocallyScaled or "precomputed"
    The kernel that was used.
plan_ : Plan
    The methods that ran, and the reasons for them.
n_features_in_ : int
    The number of features seen in `fit`.
feature_names_in_ : ndarray of shape (n_features_in_,)
    Their names, if X had any.""",
    "rows": """\
X : array-like or sparse matrix of shape (n_samples, n_features), or NeighborGraph
    The rows; or their square matrix of weights if ``kernel="precomputed"``, and of distances
    if ``metric="precomputed"``. A fitted `NeighborGraph` brings its rows, metric and weights.
    A graph of networkx or igraph is read as its weighted adjacency matrix.""",
    "weights": """\
sample_weight : array-like of shape (n_samples,), default=None
    How much each row counts. Only the ratios of the weights matter.""",
    "queries": """\
X : array-like or sparse matrix of shape (n_queries, n_features)
    The rows; or their weights to the training rows if ``kernel="precomputed"``, and their
    distances to them if ``metric="precomputed"``.""",
}


def with_shared_docs(cls: Class) -> Class:
    """Replace each line ``%(name)s`` in the docstrings of a class by the shared text."""
    for owner in (cls, *filter(callable, vars(cls).values())):
        # scikit-learn wraps `transform`, and keeps the original as `__wrapped__`.
        for documented in {owner, getattr(owner, "__wrapped__", owner)}:
            if documented.__doc__ and "%(" in documented.__doc__:
                documented.__doc__ = "\n".join(map(_expanded, documented.__doc__.split("\n")))
    return cls


def _expanded(line: str) -> str:
    indent, marker, rest = line.partition("%(")
    return textwrap.indent(_SHARED[rest.removesuffix(")s")], indent) if marker else line
