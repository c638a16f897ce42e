"""Each product, forced, against the stored matrix on clouds that are hard for it."""

import numpy as np
import pytest
from clouds import CLOUDS
from reference import product_error

from skgeograph import kernels
from skgeograph.engine.multiply import direct
from skgeograph.engine.plan import Workload, make_problem, make_product, method_of

# Multiples of one over the typical squared distance: very wide, ordinary and very narrow.
WIDTHS = [1e-6, 1.0, 1e4]


def bell(rng, gamma):
    return [kernels.Gaussian(gamma), kernels.Student(gamma, 2.0)][rng.integers(2)]


# For each method: its numbers of features, and its kernel for a given gamma.
METHODS = {
    "direct": ([2, 9, 10, 40], bell),
    "gauss": ([1, 2, 3], lambda rng, gamma: kernels.Gaussian(gamma)),
    "multipole": ([1, 2], bell),
    "polynomial": ([1, 4], lambda rng, gamma: kernels.Polynomial(3, gamma, 1.0)),
    "sweep": ([2], lambda rng, gamma: kernels.AbsInnerProduct()),
}


def vectors(n, rng):
    """Ones, signs, sizes over thirty orders of magnitude, and spikes on the special points."""
    wild = rng.normal(size=n) * 10.0 ** rng.uniform(-15, 15, n)
    spikes = np.arange(n)[:, None] == [0, 1, n - 1]
    return np.column_stack([np.ones(n), rng.choice([-1.0, 1.0], n), wild, spikes])


def worst_error(method, cloud, width, seed):
    """The largest error over tol, among the columns of one seeded problem."""
    rng = np.random.default_rng(seed)
    dimensions, kernel_for = METHODS[method]
    X = CLOUDS[cloud](rng, int(rng.choice([255, 256, 257, 600])), int(rng.choice(dimensions)))
    kernel = kernel_for(rng, width / X.shape[1])
    tol = float(rng.choice([1e-3, 1e-6, 1e-9]))
    shape = rng.choice(["graph", "square", "rectangular"])
    targets = X[len(X) // 3 :] if shape == "rectangular" else X
    sources = X if shape == "rectangular" else None
    problem = make_problem(targets, kernel, sources, tol, 1, zero_diagonal=shape == "graph")
    product = make_product(problem, method, Workload())
    assert method_of(product) == method
    A = kernel(targets, X)
    if shape == "graph":
        np.fill_diagonal(A, 0)
    # Entries that are not normal numbers have no relative accuracy.
    columns = [v for v in vectors(len(X), rng).T[:, :, None] if (abs(A) @ abs(v)).max() > 1e-280]
    return max((product_error(product.apply(v.copy()), A, v) / tol for v in columns), default=0)


@pytest.mark.parametrize("cloud", CLOUDS)
@pytest.mark.parametrize("method", METHODS)
def test_a_forced_product_keeps_tol(method, cloud, far_field, monkeypatch):
    # Even a small direct product then uses float32, and skips blocks, wherever it may.
    monkeypatch.setattr(direct, "_PAIRS_WORTH_TUNING", 0)
    first_seed = len(WIDTHS) * list(CLOUDS).index(cloud)
    for seed, width in enumerate(WIDTHS, first_seed):
        assert worst_error(method, cloud, width, seed) <= 1, (width, seed)
