"""Each class of skgeograph.compat beside scikit-learn's, at its default settings.

The rows are an S-shaped sheet in three dimensions. Agreement is the adjusted Rand index of the
clusters, the fraction of equal labels, or the least cosine between two matching columns.
Some of scikit-learn's fits would take a quarter of an hour, so one that is far behind is stopped.
Its speed-up is then a lower bound, and the answers are not compared.
"""

import logging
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
# The peer gets this many times our time, at least these seconds, and those to start its process.
_PATIENCE, _LEAST_PEER_SECONDS, _START_SECONDS = 2.0, 12.0, 6.0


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
    table = Table(28, "class, rows", *headings)
    for name, (_, _, agreement_of) in CLASSES.items():
        for n in options.size(SIZES, SIZES[:1]):
            title = f"{name}, {n:,}"
            (seconds, ours, code), peak = isolated(time_fit, name, True, n)
            allowed = max(_PATIENCE * seconds, _LEAST_PEER_SECONDS)
            limit = allowed + _START_SECONDS
            try:
                peer = isolated_peer("sklearn", time_fit, name, False, n, max_seconds=limit)
            except TimeoutError:
                bounds = f"> {allowed:.0f}", f"> {int(allowed / seconds)}"
                table.row(title, code, seconds, *bounds, peak)
                continue
            if peer is None:
                table.row(title, code, seconds, None, None, peak)
                continue
            (peer_seconds, theirs, _), peer_peak = peer
            agreement = agreement_of(theirs, ours)
            verdict = check(agreement >= _LEAST_AGREEMENT, title)
            times = seconds, peer_seconds, peer_seconds / seconds
            table.row(title, code, *times, peak, peer_peak, f"{agreement:.5f}", verdict)
