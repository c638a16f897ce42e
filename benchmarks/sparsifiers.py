"""Each sparsifier at three sizes: edges, measured error, time, and the solver's iterations.

The error is that of `spectral_error`, against the true graph. The solve is preconditioned by the
same method's edges, and its time includes drawing and factoring them.
"""

import time

import numpy as np

from skgeograph.engine import KernelGraph
from skgeograph.engine.affinity.complete import ImplicitGraph
from skgeograph.engine.plan import make_problem
from skgeograph.engine.solve.systems import Pseudoinverse
from skgeograph.kernels import AbsInnerProduct, Gaussian, Power, Student
from skgeograph.utils.parallel import single_threaded_blas

from ._data import clumps, exact_rows
from ._harness import Table, check, isolated

EPS, TOL = 0.5, 1e-6
# `tol` bounds the error in the Laplacian norm, which leaves single residuals larger.
RESIDUAL = 1e-3
# In many dimensions the true products that measure the error are quadratic, so n stays small.
CASES = {
    "wspd": (2, Student(1000.0, 2.0), (4000, 20_000, 100_000)),
    "jl": (32, Power(-1.0), (2000, 6000, 18_000)),
    "neighbors": (16, Gaussian(3.0), (2000, 6000, 18_000)),
    "inner_product": (8, AbsInnerProduct(), (2000, 6000, 18_000)),
}


def measure(method, n):
    d, kernel, _ = CASES[method]
    X = clumps(n, d) - 0.5
    graph = KernelGraph(X, kernel, random_state=0)
    start = time.perf_counter()
    H = graph.sparsify(EPS, method)
    sparsifying = time.perf_counter() - start

    rng = np.random.default_rng(0)
    b = rng.normal(size=n)
    b -= b.mean()
    start = time.perf_counter()
    # What `KernelGraph.solve` does, which does not tell its iterations.
    with single_threaded_blas():
        problem = make_problem(X, kernel, None, TOL, None, zero_diagonal=True)
        inverse = Pseudoinverse(ImplicitGraph(problem, rng, sparsifier=method))
        x, iterations = inverse.solve(b[:, None], TOL)
    solving = time.perf_counter() - start
    residual = max(abs(w @ (x[row, 0] - x[:, 0]) - b[row]) for row, w in exact_rows(X, kernel))
    return H.nnz / 2 / n, graph.spectral_error(H), sparsifying, iterations, solving, float(residual)


def measure_warm(method, n, warm_up):
    measure(method, warm_up)
    return measure(method, n)


def run(options):
    headings = "edges/n", "error", "seconds", "iterations", "solve s", "residual", "peak GB"
    table = Table(28, f"method, eps={EPS}", *headings, "answer")
    for method, (d, _, sizes) in CASES.items():
        sizes = options.size(sizes, [600])
        for n in sizes:
            title = f"{method}, {n:,} x {d}"
            cells, peak = isolated(measure_warm, method, n, sizes[0])
            table.row(title, *cells, peak, check(cells[1] <= EPS and cells[-1] <= RESIDUAL, title))
