"""Slow, obvious answers from stored matrices, and the small data that the tests share."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import skgeograph
from skgeograph.utils.parallel import single_threaded_blas

# Just beyond the sizes at which the matrix is no longer stored, and at which points are merged.
BEYOND_DENSE, BEYOND_CELLS = 2100, 16_200

GRAPH_ESTIMATORS = [
    skgeograph.SparsifiedSpectralClustering,
    skgeograph.SparsifiedSpectralEmbedding,
    skgeograph.LaplacianLabelPropagation,
    skgeograph.LaplacianRegressor,
    skgeograph.KernelGraphTransformer,
]
ESTIMATORS = [*GRAPH_ESTIMATORS, skgeograph.KernelPCAApprox]


def blobs(n, d=2, count=3, radius=7.0, seed=0):
    """Unit normal groups on an ellipse. Row i is in group i % count."""
    y = np.arange(n) % count
    X = np.random.default_rng(seed).normal(size=(n, d))
    X[:, 0] += 1.2 * radius * np.cos(0.3 + 2 * np.pi * y / count)
    X[:, 1] += radius * np.sin(0.3 + 2 * np.pi * y / count)
    return X, y


def first_labels(y, count=12, marker=-1):
    """y, with `marker` after the first `count` rows."""
    return np.where(np.arange(len(y)) < count, y, marker)


def build(kind, **params):
    """A seeded estimator of this class, for three groups."""
    if kind is skgeograph.SparsifiedSpectralClustering:
        params = {"n_clusters": 3, **params}
    return kind(**{"random_state": 0, **params})


def target_for(model, y, count=12):
    """What this estimator's fit takes as y, when only the first rows have a label."""
    if isinstance(model, skgeograph.LaplacianRegressor):
        return first_labels(y, count, np.nan)
    return (
        first_labels(y, count) if isinstance(model, skgeograph.LaplacianLabelPropagation) else None
    )


def fit(kind, X, y, sample_weight=None, **params):
    """An estimator of this class, fitted to X with the first labels of y."""
    model = build(kind, **params)
    return model.fit(X, target_for(model, y), sample_weight=sample_weight)


def answer(model, X):
    """The most detailed thing that an estimator says about rows, as a dense array.

    For a clustering it is the labels, since its probabilities follow the nodes and not the model.
    """
    if isinstance(model, skgeograph.SparsifiedSpectralClustering):
        return np.asarray(model.predict(X))
    methods = ("predict_proba", "predict", "transform", "score_samples")
    method = next(m for m in methods if hasattr(model, m))
    result = getattr(model, method)(X)
    return result.toarray() if sp.issparse(result) else np.asarray(result)


@single_threaded_blas()
def weights(X, kernel):
    """The graph's matrix, without loops."""
    W = kernel(X)
    np.fill_diagonal(W, 0)
    return W


def laplacian(W):
    W = W.toarray() if sp.issparse(W) else W
    return np.diag(W.sum(axis=1)) - W


@single_threaded_blas()
def product_error(result, A, V):
    """The least tol for which `result` keeps the promise of a product, in its worst column."""
    allowed = (np.abs(A) @ np.abs(V)).max(axis=0)
    return np.max(np.abs(result - A @ V).max(axis=0) / np.maximum(allowed, np.finfo(float).tiny))


@single_threaded_blas()
def pseudoinverse(L, B):
    """L^+ B for a connected graph."""
    factor = scipy.linalg.cho_factor(L + np.diag(L).mean() / len(L))
    return scipy.linalg.cho_solve(factor, B - B.mean(axis=0))


@single_threaded_blas()
def harmonic(L, values):
    """The function of least energy that equals `values` on the first nodes."""
    k = len(values)
    rest = scipy.linalg.cho_solve(scipy.linalg.cho_factor(L[k:, k:]), -L[k:, :k] @ values)
    return np.concatenate([values, rest])


@single_threaded_blas()
def energy_error(result, exact, L):
    """The relative error in the Laplacian norm, in the worst column."""
    error, exact = (V - V.mean(axis=0) for V in (result - exact, exact))
    return np.sqrt(np.max(np.sum(error * (L @ error), 0) / np.sum(exact * (L @ exact), 0)))


@single_threaded_blas()
def eigenpairs(W, count):
    """The smallest solutions of L x = lambda D x, orthonormal in the degrees."""
    root = np.sqrt(W.sum(axis=1))[:, None]
    values, U = scipy.linalg.eigh(laplacian(W) / root / root.T, subset_by_index=(0, count - 1))
    return values, U / root


@single_threaded_blas()
def spectral_error(H, W):
    """The least eps with (1 - eps) L_W <= L_H <= (1 + eps) L_W, for a connected W."""
    ratios = scipy.linalg.eigvalsh(laplacian(H)[1:, 1:], laplacian(W)[1:, 1:])
    return np.abs(ratios - 1).max()


def distance_up_to_sign(A, B):
    """The relative distance from A to B, once each column of A has the better sign."""
    return np.linalg.norm(A * np.sign((A * B).sum(axis=0)) - B) / np.linalg.norm(B)
