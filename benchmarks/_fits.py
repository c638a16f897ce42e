"""The three main jobs, each with its estimators on both sides, its answer and its score."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.cluster import SpectralClustering
from sklearn.decomposition import KernelPCA
from sklearn.metrics import adjusted_rand_score
from sklearn.semi_supervised import LabelPropagation

from skgeograph import KernelPCAApprox, LaplacianLabelPropagation, SparsifiedSpectralClustering

from ._data import few_labels
from ._harness import fastest

# A bandwidth at which the Gaussian graph parts the two moons.
GAMMA = 30.0
LABELS_PER_CLASS = 10


class Job(NamedTuple):
    """`agreement` compares two values of the fitted `attribute`; 1 means the same answer."""

    name: str
    default: object
    gaussian: object
    dense_peer: object
    attribute: str
    agreement: Callable
    least_agreement: float


def share_equal(expected, found):
    return float(np.mean(expected == found))


def closeness(expected, found):
    return float(1 - np.abs(found / expected - 1).max())


CLUSTERING = Job(
    "clustering",
    SparsifiedSpectralClustering(2, random_state=0),
    SparsifiedSpectralClustering(2, gamma=GAMMA, random_state=0),
    SpectralClustering(2, gamma=GAMMA, random_state=0),
    "labels_",
    adjusted_rand_score,
    0.98,
)
PROPAGATION = Job(
    "propagation",
    LaplacianLabelPropagation(random_state=0),
    LaplacianLabelPropagation(gamma=GAMMA, class_prior=None, random_state=0),
    LabelPropagation(gamma=GAMMA),
    "transduction_",
    share_equal,
    0.98,
)
KERNEL_PCA = Job(
    "kernel PCA",
    KernelPCAApprox(10, gamma=GAMMA, random_state=0),
    KernelPCAApprox(10, gamma=GAMMA, tol=1e-4, random_state=0),
    KernelPCA(10, kernel="rbf", gamma=GAMMA, eigen_solver="arpack", random_state=0),
    "eigenvalues_",
    closeness,
    1 - 1e-4,
)
JOBS = (CLUSTERING, PROPAGATION, KERNEL_PCA)


def neighbor_clustering(n_clusters, eigen_solver):
    """scikit-learn's way to cluster many rows."""
    return SpectralClustering(
        n_clusters,
        affinity="nearest_neighbors",
        eigen_solver=eigen_solver,
        n_jobs=-1,
        random_state=0,
    )


def is_ours(model):
    return type(model).__module__.startswith("skgeograph")


def fitted(model, X, y):
    """A fitted copy. Ours may warn; a peer's warnings are not ours to act on."""
    with warnings.catch_warnings():
        if not is_ours(model):
            warnings.simplefilter("ignore")
        return clone(model).fit(X, y)


def time_fit(model, attribute, load, *arguments):
    """The seconds of a fit on `load(*arguments)`, and a fitted attribute.

    A slow peer is run once, since it has nothing to compile.
    """
    X, y = load(*arguments)[:2]
    few = few_labels(y, LABELS_PER_CLASS)
    return fastest(lambda: getattr(fitted(model, X, few), attribute), 2 if is_ours(model) else 1)
