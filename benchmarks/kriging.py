"""Kriging, kernel ridge regression and densities, beside scikit-learn, GPBoost and SciPy.

The terrain is matplotlib's sample of real heights, in metres. Errors are on 10,000 other places.
"""

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree
from sklearn.datasets import make_friedman1
from sklearn.kernel_ridge import KernelRidge
from sklearn.neighbors import KernelDensity
from sklearn.utils import gen_batches

from skgeograph import KernelDensityApprox, KernelRidgeApprox
from skgeograph.kernels import Matern

from ._data import clumps
from ._harness import Skip, Table, check, fastest, installed, isolated, isolated_peer


def terrain(n, noise, n_queries=10_000):
    """Places and noisy heights, and other places with true ones. Many lie between the pixels."""
    from matplotlib.cbook import get_sample_data
    from scipy.ndimage import map_coordinates

    grid = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    rng, total = np.random.default_rng(0), n + min(n, n_queries)
    places = rng.permutation(np.indices(grid.shape).reshape(2, -1).T)[:total].astype(float)
    if total > grid.size:
        places = rng.random((total, 2)) * (np.array(grid.shape) - 1)
    heights = map_coordinates(grid, places.T, mode="nearest")
    return places[:n], heights[:n] + noise * rng.normal(size=n), places[n:], heights[n:]


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def once(run):
    return fastest(run, 1, 1e-9)


def ours(X, y, queries):
    return KernelRidgeApprox(random_state=0).fit(X, y).predict(queries)


def gpboost(X, y, queries):
    from gpboost import GPModel

    model = GPModel(gp_coords=X, cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia")
    model.fit(y=y - y.mean())
    return model.predict(gp_coords_pred=queries)["mu"] + y.mean()


def spline(X, y, queries, smoothing):
    return RBFInterpolator(X, y, 50, smoothing)(queries)


def from_nearest(X, y, queries, count, model):
    """Kriging from the nearest rows alone, with a fitted model's kernel, ridge and intercept."""
    X, queries = (Z / model.kernel_.length_scale for Z in (X, queries))
    profile = Matern(nu=model.kernel_.nu).profile
    distances, nearest = KDTree(X).query(queries, count, workers=-1)
    means = np.empty(len(queries))
    for part in gen_batches(len(queries), 50):
        offsets = X[nearest[part]] - queries[part, None]
        z = distances[part] ** 2
        between = np.maximum(z[:, None] + z[:, :, None] - 2 * offsets @ offsets.mT, 0)
        matrices = profile(between) + model.alpha_ * np.eye(count)
        weights = np.linalg.solve(matrices, profile(z)[..., None])[..., 0]
        means[part] = (weights * (y[nearest[part]] - model.intercept_)).sum(axis=1)
    return means + model.intercept_


def on_terrain(method, n, noise, *arguments):
    X, y, queries, truth = terrain(n, noise)
    if method is ours:  # A smaller fit compiles and loads.
        ours(X[:20_000], y[:20_000], queries)
    seconds, found = once(lambda: method(X, y, queries, *arguments))
    return seconds, rms(found - truth)


def kriging(options):
    table = Table(46, "terrain", "seconds", "error, m", "GB")
    n = options.size(20_000, 500)
    for noise in (0, 20, 200):
        model = KernelRidgeApprox(random_state=0).fit(*terrain(n, noise)[:2])
        splines = [(isolated(on_terrain, spline, n, noise, s), s) for s in (0, 10, 100, 1000)]
        best, smoothing = min(splines, key=lambda pair: pair[0].value[1])
        outcomes = {
            "skgeograph": isolated(on_terrain, ours, n, noise),
            "GPBoost": isolated_peer("gpboost", on_terrain, gpboost, n, noise),
            f"SciPy, smoothing {smoothing}": best,
        }
        for count in (30, 100):
            outcomes[f"nearest {count}"] = isolated(
                on_terrain, from_nearest, n, noise, count, model
            )
        for name, outcome in outcomes.items():
            if outcome is not None:
                table.row(f"{n:,} rows, noise {noise}: {name}", *outcome.value, outcome.gigabytes)
    for n in options.size((100_000, 1_000_000), (3000,)):
        outcome = isolated(on_terrain, ours, n, 20)
        table.row(f"{n:,} rows, noise 20: skgeograph", *outcome.value, outcome.gigabytes)


def time_ridge(X, y, queries, **params):
    model = KernelRidgeApprox(kernel="rbf", fit_intercept=False, **params)
    seconds, found = fastest(lambda: model.fit(X, y).predict(queries))
    peer, expected = once(lambda: KernelRidge(kernel="rbf", **params).fit(X, y).predict(queries))
    name = f"{len(X):,} rows of {X.shape[1]} features"
    verdict = check(rms(found - expected) <= 3e-3 * rms(expected), f"ridge on {name}")
    return name, seconds, peer, peer / seconds, verdict


def ridge(options):
    table = Table(30, "the same regression", "ours, s", "sklearn, s", "speed-up", "answer")
    n = options.size(12_000, 500)
    X, y, queries, _ = terrain(n, 20)
    table.row(*time_ridge(X, y - y.mean(), queries, alpha=0.03, gamma=1 / 64))
    X, y = make_friedman1(n + 1000, 16, noise=1, random_state=0)
    table.row(*time_ridge(X[:n], y[:n], X[n:], alpha=0.1, gamma=0.2))


def time_density(X, kernel, h):
    """The density at every row. The peer's time is scaled up from a hundredth of them."""
    seconds, found = fastest(lambda: KernelDensityApprox(h, kernel=kernel).fit(X).score_samples(X))
    built, tree = once(lambda: KernelDensity(bandwidth=h, kernel=kernel, rtol=1e-3).fit(X))
    part, expected = once(lambda: tree.score_samples(X[::100]))
    name, peer = f"{len(X):,} x {X.shape[1]}, {kernel}", built + 100 * part
    verdict = check(np.abs(found[::100] - expected).max() <= 2e-3, f"density of {name}")
    return name, seconds, peer, peer / seconds, verdict


def density(options):
    table = Table(30, "density at each row", "ours, s", "sklearn, s", "speed-up", "answer")
    for kernel in ("gaussian", "epanechnikov"):
        table.row(*time_density(clumps(options.size(200_000, 1000), 2), kernel, 0.005))
    table.row(*time_density(clumps(options.size(30_000, 1000), 16), "gaussian", 0.05))


def run(options):
    if not installed("matplotlib"):
        raise Skip("it needs matplotlib, for its sample of terrain.")
    for part in (kriging, ridge, density):
        part(options)
        print()
