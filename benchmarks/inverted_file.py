"""Our inverted file beside three of faiss's indexes, at equal recall, on real rows.

Each side finds 15 neighbours of every row. Our time includes tuning. faiss's includes training and
adding, but not the search for its cheapest setting that reaches our recall.
"""

import time

import numpy as np
from sklearn.metrics import pairwise_distances

from skgeograph.engine.neighbors import SearchSettings, nearest_neighbors
from skgeograph.utils.parallel import resolve_threads

from ._data import read
from ._harness import Skip, Table, check, installed

K = 15
CHECKED_ROWS = 1000
# The recall of the checked rows may fall this far below that of the search's own sample.
SAMPLING_ERROR = 0.03
EFFORTS = sorted({round(1.3**power) for power in range(24)})
# For each index: how faiss names it, and its settings for an effort, from the cheapest.
INDEXES = {
    "IVF": ("IVF{lists},Flat", ["nprobe={effort}"]),
    "IVF, PQ scan": (
        "PCA128,IVF{lists},PQ64x4fs,RFlat",
        [f"nprobe={{effort}},k_factor_rf={factor}" for factor in (2, 4, 8, 16)],
    ),
    "HNSW": ("HNSW16", ["efSearch={effort}"]),
}


def cases(options):
    """A name and the rows: the images of MNIST, and all embeddings of texts together."""
    most = options.size(100_000, 5000)
    if (options.data / "mnist.npz").exists():
        yield "MNIST", read(options.data / "mnist.npz", most, np.float32)[0]
    texts = [read(path, most, np.float32)[0] for path in sorted(options.data.glob("text_*.npz"))]
    if texts:
        yield "texts", np.vstack(texts)[:most]


def recall_meter(X):
    """Some rows, and the function that gives the recall of lists of their neighbours."""
    rows = np.random.default_rng(0).choice(len(X), CHECKED_ROWS, replace=False)
    table = pairwise_distances(X[rows], X)
    table[np.arange(len(rows)), rows] = np.inf
    is_neighbor = table <= np.partition(table, K - 1, axis=1)[:, [K - 1]] * (1 + 1e-6)

    def recall(lists):
        found = (np.take_along_axis(is_neighbor, lists, axis=1) & (lists >= 0)).sum(axis=1)
        return float(np.minimum(found, K).mean() / K)

    return rows, recall


def ours(X, rough):
    # The inverted file runs even where an exact search would end before it has compiled.
    settings, n_threads = SearchSettings(ivf_setup=0), resolve_threads(None)
    start = time.perf_counter()
    found = nearest_neighbors(X, K, n_threads=n_threads, rough=rough, settings=settings)
    return time.perf_counter() - start, found


def peer(X, name, rows, recall, targets):
    """For each recall, the seconds that a faiss index takes, or None if it cannot reach it."""
    import faiss

    def search(queries, setting):
        faiss.ParameterSpace().set_index_parameters(index, setting)
        start = time.perf_counter()
        lists = index.search(queries, K + 1)[1]
        return time.perf_counter() - start, lists

    def cheapest(target):
        passing = []
        for template in templates:
            for effort in EFFORTS:
                seconds, lists = search(X[rows], template.format(effort=effort))
                if recall(lists) >= target:
                    passing.append((seconds, template.format(effort=effort)))
                    break
        return min(passing)[1] if passing else None

    description, templates = INDEXES[name]
    faiss.omp_set_num_threads(resolve_threads(None))
    start = time.perf_counter()
    index = faiss.index_factory(X.shape[1], description.format(lists=int(len(X) ** 0.5)))
    index.train(X)
    index.add(X)
    building = time.perf_counter() - start
    return [setting and building + search(X, setting)[0] for setting in map(cheapest, targets)]


def run(options):
    if options.data is None or not installed("faiss"):
        raise Skip("it needs faiss-cpu, and --data with mnist.npz or text_*.npz")
    table = Table(14, "", "rows", "recall", "seconds", *INDEXES, "best over ours", "answer")
    for name, X in cases(options):
        rows, recall = recall_meter(X)
        for rough in (False, True):
            ours(X[:5000], rough)  # This compiles the loops.
        runs = [ours(X, rough) for rough in (False, True)]
        recalls = [recall(found.indices[rows]) for _, found in runs]
        peers = zip(*(peer(X, index, rows, recall, recalls) for index in INDEXES))
        modes = (name, 0.97), (f"{name}, rough", 0.8)
        for (title, least), (seconds, found), share, theirs in zip(modes, runs, recalls, peers):
            ratio = min(filter(None, theirs), default=np.nan) / seconds
            passed = found.search.method == "ivf" and share >= least - SAMPLING_ERROR
            table.row(title, len(X), share, seconds, *theirs, ratio, check(passed, title))
