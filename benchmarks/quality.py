"""Answers at default settings beside scikit-learn's neighbour graph, on each set in --data.

Clusters are scored by the adjusted Rand index, given the true number of them. Labels spread from
five a class are scored by their accuracy on the other rows, beside LabelSpreading. A negative y
marks noise, which is fitted but not scored.
"""

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.semi_supervised import LabelSpreading

from skgeograph import LaplacianLabelPropagation, SparsifiedSpectralClustering

from ._data import data_folder, few_labels, read
from ._fits import fitted, neighbor_clustering
from ._harness import Skip, Table

LABELS_PER_CLASS = 5
# Its default alpha of 0.2 and 30 iterations would leave most rows out of reach of so few labels.
SPREADING = LabelSpreading(kernel="knn", n_neighbors=10, alpha=0.99, max_iter=1000)


def scores(X, y):
    """Our score and the peer's for clusters, then for labels."""
    real, few = y >= 0, few_labels(y, LABELS_PER_CLASS)
    count, hidden = len(np.unique(y[real])), real & (few < 0)
    # ARPACK's factorisation fills in on the graphs of many dimensions.
    peer = neighbor_clustering(count, "arpack" if X.shape[1] <= 3 else "lobpcg")
    for model in (SparsifiedSpectralClustering(count, random_state=0), peer):
        yield adjusted_rand_score(y[real], fitted(model, X, None).labels_[real])
    for model in (LaplacianLabelPropagation(random_state=0), SPREADING):
        yield np.mean(fitted(model, X, few).transduction_[hidden] == y[hidden])


def run(options):
    paths = sorted(data_folder(options).glob("*.npz"))
    headings = "rows", "features", "ARI ours", "ARI peer", "labels ours", "labels peer"
    table, results = Table(28, "set", *headings), {"up to 3 features": [], "more features": []}
    for path in options.size(paths, paths[:3]):
        data = read(path, options.size(10_000, 600))
        if data is None:
            print(f"({path.name} has no X or no y)")
            continue
        row = list(scores(*data))
        results["up to 3 features" if data[0].shape[1] <= 3 else "more features"].append(row)
        table.row(path.stem, *data[0].shape, *(f"{score:.3f}" for score in row))
    if not any(results.values()):
        raise Skip(f"no .npz file in {options.data} holds X and y.")
    print()
    for kind, rows in results.items():
        if rows:
            means = (f"{mean:.3f}" for mean in np.mean(rows, axis=0))
            table.row(f"mean of {len(rows)}, {kind}", None, None, *means)
