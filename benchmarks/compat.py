"""Each class of skgeograph.compat beside scikit-learn's, at its default settings.

The rows are an S-shaped sheet in three dimensions. Agreement is the adjusted Rand index of the
clusters, the fraction of equal labels, or the least cosine between two matching columns.
The table stops at 2,000 rows. With the environment variable BENCHMARK_ROWS=20000 it goes on to that
size, where some of scikit-learn's fits take a quarter of an hour.
"""

import logging
import os
import time
import warnings

import numpy as np
from sklearn import cluster, decomposition, manifold, semi_supervised
from sklearn.datasets import make_s_curve
from sklearn.metrics import adjusted_rand_score

from skgeograph import compat

from ._data import few_labels
from ._harness import Table, check, isolated, isolated_peer

SIZES = (500, 1000, 2000, 5000, 10_000, 20_000)
# A fit is repeated until this many seconds have passed, and the best time counts.
_STEADY_SECONDS = 1.0
# Beside a fit this long, loading code does not matter.
_LONG_SECONDS = 30.0
_LEAST_AGREEMENT = 0.98


def equal_fraction(theirs, ours):
    return float(np.mean(theirs == ours))


def least_cosine(theirs, ours):
    norms = np.linalg.norm(theirs, axis=0) * np.linalg.norm(ours, axis=0)
    return float(((theirs * ours).sum(axis=0) / norms).min())


# For each class: its module, the attribute that holds its answer, and the measure of agreement.
CLASSES = {
    "SpectralClustering": (cluster, "labels_", adjusted_rand_score),
    "SpectralEmbedding": (manifold, "embedding_", least_cosine),
    "LabelPropagation": (semi_supervised, "transduction_", equal_fraction),
    "LabelSpreading": (semi_supervised, "transduction_", equal_fraction),
    "KernelPCA": (decomposition, "eigenvectors_", least_cosine),
}


class _Route(logging.Handler):
    """Reads from the log whose code ran."""

    code = None

    def emit(self, record):
        self.code = "engine" if "skgeograph's engine" in record.getMessage() else "peer's"


def time_fit(name, drop_in, n):
    """The best time of a fit, its answer, and whose code ran."""
    warnings.simplefilter("ignore")
    route, logger = _Route(), logging.getLogger("skgeograph")
    logger.addHandler(route)
    logger.setLevel(logging.INFO)
    module, attribute, _ = CLASSES[name]
    model = getattr(compat if drop_in else module, name)()
    if "random_state" in model.get_params():
        model.set_params(random_state=0)
    X, position = make_s_curve(n, noise=0.05, random_state=0)
    y = few_labels(np.digitize(position, [-1.5, 1.5]), 10)
    times = []
    # The drop-in's first fit may compile or load code.
    while len(times) <= drop_in or sum(times[drop_in:]) < _STEADY_SECONDS:
        start = time.perf_counter()
        model.fit(X, y)
        times.append(time.perf_counter() - start)
        if times[-1] > _LONG_SECONDS:
            break
    answer = getattr(model, attribute)
    # Beyond its rank of three, scikit-learn may keep components that are rounding errors.
    return min(times), answer[:, :3] if answer.ndim == 2 else answer, route.code


def run(options):
    headings = "code", "ours s", "peer s", "speed-up", "ours GB", "peer GB", "agreement", "answer"
    most_rows = options.size(int(os.environ.get("BENCHMARK_ROWS", 2000)), SIZES[0])
    table = Table(28, "class, rows", *headings)
    for name, (_, _, agreement_of) in CLASSES.items():
        for n in (size for size in SIZES if size <= most_rows):
            title = f"{name}, {n:,}"
            (seconds, ours, code), peak = isolated(time_fit, name, True, n)
            peer = isolated_peer("sklearn", time_fit, name, False, n)
            if peer is None:
                table.row(title, code, seconds, None, None, peak)
                continue
            (peer_seconds, theirs, _), peer_peak = peer
            agreement = agreement_of(theirs, ours)
            verdict = check(agreement >= _LEAST_AGREEMENT, title)
            times = seconds, peer_seconds, peer_seconds / seconds
            table.row(title, code, *times, peak, peer_peak, f"{agreement:.5f}", verdict)
