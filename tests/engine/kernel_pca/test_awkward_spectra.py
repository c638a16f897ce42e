"""Each route of kernel PCA, forced, against the stored matrix on awkward clouds and weights."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg
from clouds import CLOUDS
from scipy.spatial.distance import pdist
from sklearn.preprocessing import KernelCenterer

from skgeograph import kernels
from skgeograph.engine import kernel_pca
from skgeograph.engine.kernel_pca import blockwise, full, principal_components
from skgeograph.engine.multiply import dense
from skgeograph.engine.regression.expansion import Products
from skgeograph.utils.parallel import single_threaded_blas

FEATURES = {"dense": 5, "cells": 2, "landmarks": 6, "lanczos": 6, "blockwise": 3}
# Multiples of one over the typical squared distance: very wide, ordinary and narrow.
WIDTHS = [1e-3, 0.5, 30.0]
COUNT = 3


def exact_values(K, masses):
    fractions = masses / masses.sum()
    K = K - fractions @ K
    K -= (K @ fractions)[:, None]
    roots = np.sqrt(masses)
    return scipy.linalg.eigvalsh(K * roots * roots[:, None])[::-1][:COUNT]


def by_blocks(X, masses, kernel, tol, rng):
    """The fit of four blocks, from a sample of a fifth of the rows."""

    def read_all(reading):
        blocks = zip(np.array_split(X, 4), np.array_split(masses, 4), range(4))
        return reduce(blockwise.Summary.plus, (reading.summarise(*block) for block in blocks))

    sample = rng.permutation(len(X))[: len(X) // 5]
    return blockwise.blockwise_components(
        read_all, X[sample], 5 * masses[sample], kernel, COUNT, tol, 1, rng
    )


@single_threaded_blas()
def solve(route, cloud, width, seed):
    """The route that answered, tol, and the true and the reported error."""
    rng = np.random.default_rng(seed)
    X = np.unique(CLOUDS[cloud](rng, 700, FEATURES[route]), axis=0)
    masses = 10.0 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, len(X)) + rng.choice([-9, 0, 9]))
    kernel = [kernels.Gaussian, kernels.Student][rng.integers(2)](width / X.shape[1])
    tol = float(rng.choice([1e-2, 1e-4]))
    if route == "blockwise":
        found = by_blocks(X, masses, kernel, tol, rng)
    else:
        found, route = principal_components(X, masses, Products(kernel, 1), COUNT, tol, rng)
    error = np.abs(found.values / exact_values(kernel(X), masses) - 1).max()
    return route, tol, error, found.errors.max()


@pytest.mark.parametrize("route", FEATURES)
def test_a_forced_route_keeps_tol(route, force_route, monkeypatch):
    force_route(route)
    monkeypatch.setattr(blockwise, "_DRAWN_ROWS", 300)
    cases = [(cloud, width) for cloud in CLOUDS for width in WIDTHS]
    answered = 0
    for seed, case in enumerate(cases):
        taken, tol, error, reported = solve(route, *case, seed)
        assert max(error, reported) <= tol, (case, taken)
        answered += taken == route
    # A reduced problem that cannot reach tol hands over to Lanczos.
    assert answered >= len(cases) / 2


@single_threaded_blas()
def test_narrow_kernels_with_many_nearly_equal_eigenvalues_keep_tol(force_route, monkeypatch):
    """One round of landmarks nearly misses some groups of points, and hands over to Lanczos."""
    force_route("landmarks")
    monkeypatch.setattr(kernel_pca, "_FIRST_LANDMARKS", 150)
    monkeypatch.setattr(kernel_pca, "_HOPELESS", np.inf)
    monkeypatch.setattr(kernel_pca, "_ROUND_ADVANTAGE", np.inf)
    for seed in range(6):
        rng, d = np.random.default_rng(seed), [12, 20][seed % 2]
        X = rng.normal(size=(600, d)) + 4 * rng.normal(size=(30, d))[rng.integers(30, size=600)]
        kernel = kernels.Exponential(rng.uniform(3, 5) / np.quantile(pdist(X), 0.013))
        exact = scipy.linalg.eigvalsh(KernelCenterer().fit_transform(kernel(X)))[::-1]
        for count, tol in [(1, 0.03), (1, 0.01), (2, 0.02), (3, 0.03), (10, 0.01)]:
            found = principal_components(X, np.ones(600), Products(kernel, 1), count, tol, rng)[0]
            assert np.abs(found.values / exact[:count] - 1).max() <= tol, (seed, count, tol)


@pytest.mark.parametrize(("gamma", "in_float32"), [(0.03, True), (1e-4, False)])
def test_float32_answers_only_where_its_rounding_is_small(
    gamma, in_float32, force_route, monkeypatch
):
    force_route("lanczos")
    monkeypatch.setattr(dense, "MOST_ENTRIES", 0)
    monkeypatch.setattr(full, "_rounded_seconds", lambda *args: 0.0)
    attempts, attempt = [], full._rounded_components
    monkeypatch.setattr(
        full, "_rounded_components", lambda *args: attempts.append(attempt(*args)) or attempts[-1]
    )
    rng, kernel = np.random.default_rng(0), kernels.Gaussian(gamma)
    X = rng.normal(size=(900, 20)) + 1e6
    found = principal_components(X, np.ones(900), Products(kernel, 2), 30, 0.01, rng)[0]
    exact = scipy.linalg.eigvalsh(KernelCenterer().fit_transform(kernel(X)))[::-1]
    assert [enough for _, enough in attempts] == [in_float32]
    np.testing.assert_allclose(found.values, exact[:30], rtol=0.01)
    scores = kernel(X) @ found.expansion.coefficients - found.expansion.offset
    assert np.abs((scores - found.scores) / scores.std(axis=0)).max() < 1e-3


def test_many_components_of_a_steep_spectrum_take_one_round_of_pivots(force_route, monkeypatch):
    force_route("landmarks")
    monkeypatch.setattr(kernel_pca, "_ROUND_ADVANTAGE", np.inf)
    rng, kernel = np.random.default_rng(0), kernels.Gaussian(0.1)
    X = rng.standard_t(5, size=(1500, 6)) * 0.5 ** np.arange(6)
    found, route = principal_components(X, np.ones(1500), Products(kernel, 1), 70, 0.01, rng)
    exact = scipy.linalg.eigvalsh(KernelCenterer().fit_transform(kernel(X)))[::-1]
    assert route == "landmarks" and np.isin(found.expansion.points, X).all()
    np.testing.assert_allclose(found.values, exact[:70], rtol=0.01)
