"""Products beside KeOps, scikit-learn, FINUFFT and FMM3D, and on one thread against two.

Each side is a function that does its set-up and returns the product with the graph's matrix,
whose diagonal is zero. Set-up is the time to a first product less that of a later one, so that
work which is put off until then is counted.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils import gen_batches

from skgeograph.engine import KernelGraph
from skgeograph.kernels import Gaussian, Kernel, Power

from ._data import cube, product_error
from ._harness import Table, check, fastest, isolated, isolated_peer

TOL = 1e-6


def ours(X, kernel, method, n_jobs):
    return KernelGraph(X, kernel, method=method, tol=TOL, n_jobs=n_jobs).adjacency.matvec


def keops(X, kernel):
    import pykeops
    from pykeops.numpy import Genred

    pykeops.set_verbose(False)
    d = X.shape[1]
    variables = [f"x = Vi({d})", f"y = Vj({d})", "v = Vj(1)", "gamma = Pm(1)"]
    total = Genred("Exp(-gamma * SqDist(x, y)) * v", variables, reduction_op="Sum", axis=1)
    return lambda v: total(X, X, v[:, None], np.array([kernel.gamma]))[:, 0] - v


def sklearn_blocks(X, kernel):
    def multiply(v):
        blocks = (rbf_kernel(X[rows], X, gamma=kernel.gamma) for rows in gen_batches(len(X), 256))
        return np.concatenate([block @ v for block in blocks]) - v

    return multiply


def fourier_sum(X, kernel):
    """The Gaussian as a Fourier series on a box wide enough that its images do not reach X."""
    import finufft

    gamma, d, decay = kernel.gamma, X.shape[1], -math.log(TOL)
    spacing = 2 * math.pi / (np.ptp(X) + math.sqrt(decay / gamma))
    highest = math.ceil(2 * math.sqrt(gamma * decay) / spacing)
    frequencies = spacing * np.arange(-highest, highest + 1)
    along_axis = np.exp(-(frequencies**2) / (4 * gamma)) * spacing / math.sqrt(4 * math.pi * gamma)
    coefficients = reduce(np.multiply.outer, [along_axis] * d)
    angles = [np.ascontiguousarray(spacing * column) for column in X.T]
    analysis = finufft.Plan(1, coefficients.shape, eps=TOL, isign=-1)
    synthesis = finufft.Plan(2, coefficients.shape, eps=TOL, isign=1)
    analysis.setpts(*angles)
    synthesis.setpts(*angles)
    return lambda v: synthesis.execute(coefficients * analysis.execute(v.astype(complex))).real - v


def fmm3d(X, kernel):
    from fmm3dpy import lfmm3d

    # Its potential is 1 / (4 pi r).
    return lambda v: 4 * math.pi * lfmm3d(eps=TOL, sources=X.T, charges=v, pg=1).pot


class Case(NamedTuple):
    method: str
    n: int
    d: int
    kernel: Kernel
    package: str
    peer: Callable
    peer_has_setup: bool = False


CASES = [
    Case("direct", 30_000, 3, Gaussian(3.0), "pykeops", keops),
    Case("direct", 30_000, 64, Gaussian(0.2), "sklearn", sklearn_blocks),
    Case("gauss", 1_000_000, 2, Gaussian(1e4), "finufft", fourier_sum, True),
    Case("gauss", 1_000_000, 3, Gaussian(100.0), "finufft", fourier_sum, True),
    Case("multipole", 200_000, 3, Power(-0.5), "fmm3dpy", fmm3d),
]


def measure(side, case, has_setup):
    """Seconds of set-up (or None) and of one product, and the product's error."""
    X, v = cube(case.n, case.d)
    first = fastest(lambda: side(X, case.kernel)(v))[0] if has_setup else None
    multiply = side(X, case.kernel)
    seconds, result = fastest(lambda: multiply(v))
    setup = None if first is None else max(first - seconds, 0.0)
    return setup, seconds, product_error(X, case.kernel, v, result)


def gain_of_two(case):
    """The best time on one thread over the best on two. Taking turns evens out other load."""
    X, v = cube(case.n, case.d)
    sides = [partial(ours(X, case.kernel, case.method, n_jobs), v) for n_jobs in (1, 2)]
    one, two = np.min([[fastest(side, 1, 0.2)[0] for side in sides] for _ in range(6)], axis=0)
    return one / two


def run(options):
    headings = "set-up s", "product s", "error", "peak GB", "over ours", "answer"
    table = Table(36, "side", *headings)
    for case in CASES:
        case = case._replace(n=options.size(case.n, 3000))
        title = f"{case.method}, {case.n:,} x {case.d}"
        side = partial(ours, method=case.method, n_jobs=None)
        (setup, seconds, error), peak = isolated(measure, side, case, True)
        table.row(title, setup, seconds, error, peak, 1.0, check(error <= TOL, title))
        peer = isolated_peer(case.package, measure, case.peer, case, case.peer_has_setup)
        if peer is not None:
            table.row(f"  {case.package}", *peer.value, peer.gigabytes, peer.value[1] / seconds)
        print(f"  two threads are {isolated(gain_of_two, case).value:.2f} times as fast as one")
