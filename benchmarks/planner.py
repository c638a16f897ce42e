"""The planner's choice against each method that can serve: set-up and ten products.

A method is not run ("slow") if its own forecast is long and many times what `auto` took.
"""

import itertools

from skgeograph.engine import kernel_operator
from skgeograph.engine.plan import PRODUCTS, Workload, choose_product, make_problem
from skgeograph.kernels import Gaussian, Student

from ._data import cube, product_error
from ._harness import Table, check, fastest

TOL = 1e-6
WORKLOAD = Workload(products=10)
METHODS = ("direct", "polynomial", "gauss", "multipole")
# Forecasts beyond both this many seconds and this multiple of auto's time are believed.
LONG, HOPELESS = 0.7, 6


def kernels(d):
    """Bandwidths from wider than the cube to a thirtieth of its diagonal."""
    return [Gaussian(0.5 / d), Gaussian(30 / d), Gaussian(1000 / d), Student(100 / d, 2.0)]


def seconds_of(X, v, kernel, method):
    """The best time, and whether the product keeps its tolerance."""

    def work():
        K = kernel_operator(X, kernel, method=method, tol=TOL)
        return [K @ v for _ in range(WORKLOAD.products)]

    seconds, results = fastest(work, steady_seconds=0.08)
    return seconds, product_error(X, kernel, v, results[-1] - v) <= TOL


def compare(X, v, kernel):
    """What auto chooses, each method's seconds, and whether all the answers were right."""
    problem = make_problem(X, kernel, None, TOL, None)
    auto, right = seconds_of(X, v, kernel, "auto")
    seconds = {"auto": auto}
    for method in METHODS:
        if PRODUCTS[method].unsupported_reason(problem) is not None:
            continue
        if choose_product(problem, method, WORKLOAD)[1] > max(LONG, HOPELESS * auto):
            seconds[method] = "slow"
            continue
        seconds[method], kept = seconds_of(X, v, kernel, method)
        right &= kept
    return choose_product(problem, "auto", WORKLOAD)[0], seconds, right


def run(options):
    table = Table(44, "n x d, kernel", "auto takes", "auto s", *METHODS, "auto/best", "answer")
    few = itertools.product(
        options.size((3000, 15_000, 75_000), [3000]), options.size((1, 2, 3), [2])
    )
    ratios = {}
    for n, d in [*few, *options.size([(3000, 16), (10_000, 16)], [])]:
        X, v = cube(n, d)
        for kernel in kernels(d):
            title = f"{n:,} x {d}, {type(kernel).__name__}, gamma={kernel.gamma:.3g}"
            choice, seconds, right = compare(X, v, kernel)
            best = min(value for value in seconds.values() if value != "slow")
            ratios[title] = seconds["auto"] / best
            cells = map(seconds.get, ("auto", *METHODS))
            table.row(title, choice, *cells, ratios[title], check(right, f"planner at {title}"))
    worst = max(ratios, key=ratios.get)
    within = sum(ratio <= 2 for ratio in ratios.values())
    print(f"\nWithin twice the best in {within} of {len(ratios)} cases.")
    print(f"Worst ratio to the best: {ratios[worst]:.2f}, at {worst}.")
