"""Clustering all of MNIST beside scikit-learn's neighbour graph (needs mnist.npz in --data)."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from skgeograph import SparsifiedSpectralClustering

from ._data import data_folder, read
from ._fits import neighbor_clustering, time_fit
from ._harness import Skip, Table, check, isolated

# The adjusted Rand index of either side moves by about this much with the seed.
SEED_NOISE = 0.03


def run(options):
    path = data_folder(options) / "mnist.npz"
    if not path.exists():
        raise Skip(f"{path} does not exist.")
    source = read, path, options.size(70_000, 1500), np.float32
    y = read(*source[1:])[1]
    model, peer = (
        SparsifiedSpectralClustering(10, random_state=0),
        neighbor_clustering(10, "lobpcg"),
    )
    (seconds, ours), peak = isolated(time_fit, model, "labels_", *source)
    (peer_seconds, theirs), peer_peak = isolated(time_fit, peer, "labels_", *source)
    score, peer_score = adjusted_rand_score(y, ours), adjusted_rand_score(y, theirs)

    table = Table(24, f"{len(y):,} rows", "seconds", "peak GB", "ARI", "over ours", "answer")
    verdict = check(score >= peer_score - SEED_NOISE, "clusters of MNIST")
    table.row("skgeograph", seconds, peak, score, None, verdict)
    table.row("scikit-learn", peer_seconds, peer_peak, peer_score, peer_seconds / seconds)
