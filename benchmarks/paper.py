"""The `jl` and `inner_product` samplers beside the paper's own constructions.

Every side draws about the same number of edges once, and is calibrated to the true degrees. The
error is the dense spectral error, so sizes are small. A second table shows how the samplers for
distance kernels scale. Times are processor seconds on one thread.
"""

import time

import numpy as np
import scipy.linalg

from skgeograph.engine.sparsify import METHODS, Cloud
from skgeograph.engine.sparsify.calibrate import match_degrees
from skgeograph.engine.sparsify.oversample import oversample
from skgeograph.kernels import AbsInnerProduct, Power, Student
from skgeograph.utils.parallel import single_threaded_blas

from ._data import clumps
from ._harness import Table
from ._paper_samplers import cauchy_tree_sample, projected_wspd

DENSITY = 28.0


def by_sampler(sampler):
    return lambda cloud, rng: oversample(sampler(cloud, DENSITY, rng), rng)[0]


DISTANCE_SIDES = {
    "jl": by_sampler(METHODS["jl"]),
    "separated pairs in 4-D": by_sampler(projected_wspd(4)),
    "separated pairs in 8-D": by_sampler(projected_wspd(8)),
}
INNER_PRODUCT_SIDES = {
    "inner_product": by_sampler(METHODS["inner_product"]),
    "resistance balls, Cauchy tree": lambda cloud, rng: cauchy_tree_sample(cloud.X, DENSITY, rng),
}


def surface(n):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(6, 32)) / 2
    return np.tanh(rng.normal(size=(n, 6)) @ directions)


def cases(n):
    rng, d = np.random.default_rng(0), n // 15
    noise, basis = rng.normal(size=(n, d)), np.linalg.qr(rng.normal(size=(d, d)))[0]
    groups = (np.eye(d)[np.arange(n) % d] + 1e-4 * noise) @ basis
    yield "a 6-D surface in 32-D, Power(-1)", surface(n), Power(-1.0), DISTANCE_SIDES
    yield "clumps in 32-D, Student(10, 2)", clumps(n, 32), Student(10.0, 2.0), DISTANCE_SIDES
    yield f"{d} nearly orthogonal groups", groups, AbsInnerProduct(), INNER_PRODUCT_SIDES
    yield f"normal rows in {d}-D", noise, AbsInnerProduct(), INNER_PRODUCT_SIDES


def spectral_error(H, W):
    laplacians = [(np.diag(A.sum(axis=1)) - A)[1:, 1:] for A in (H.toarray(), W)]
    return float(np.abs(scipy.linalg.eigvalsh(*laplacians) - 1).max())


@single_threaded_blas()
def run(options):
    compare_errors(options.size(1500, 300))
    print()
    compare_growth(options.size(30_000, 1000))


def compare_growth(n):
    table = Table(34, f"{n:,} points of the surface", "edges/n", "degree error", "seconds")
    cloud, rows = Cloud(surface(n), Power(-1.0), None, 1), np.arange(500)
    degrees = cloud.row_moments(rows)[0]
    for name, draw in DISTANCE_SIDES.items():
        start = time.process_time()
        edges = draw(cloud, np.random.default_rng(0))
        seconds = time.process_time() - start
        H = edges.graph(n)
        error = float(np.abs(H[rows].sum(axis=1) / degrees - 1).max())
        table.row(f"  {name}", H.nnz / 2 / n, error, seconds)


def compare_errors(n):
    table = Table(34, f"{n:,} points", "edges/n", "error", "seconds")
    for title, X, kernel, sides in cases(n):
        W = kernel(X)
        np.fill_diagonal(W, 0)
        table.row(title)
        for name, draw in sides.items():
            draw(Cloud(X[:100].copy(), kernel, None, 1), np.random.default_rng(0))  # Compile.
            start = time.process_time()
            edges = draw(Cloud(X, kernel, None, 1), np.random.default_rng(0))
            seconds = time.process_time() - start
            H = match_degrees(edges, W.sum(axis=1), 0.005).graph(n)
            table.row(f"  {name}", H.nnz / 2 / n, spectral_error(H, W), seconds)
