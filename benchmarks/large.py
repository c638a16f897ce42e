"""Default clustering of large embeddings, many clusters and a network, beside the fastest peers.

A speed-up counts only if our labels are about as good as the peer's, or better.
"""

import numpy as np
import scipy.sparse as sp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier

from skgeograph import SparsifiedSpectralClustering

from ._harness import Table, check, fastest, installed

SLACK = 0.01


def embeddings(n, count=150, d=384, rank=24):
    """Unit vectors in topics that each vary along a few directions of their own."""
    rng, X = np.random.default_rng(0), np.empty((n, d), np.float32)
    y, shared = rng.integers(count, size=n), rng.standard_normal((64, d))
    for topic in range(count):
        rows = np.flatnonzero(y == topic)
        axes = rng.standard_normal((rank + 1, 64)) @ shared / 8
        offsets = rng.standard_normal((len(rows), rank)) @ axes[1:] / np.sqrt(rank)
        X[rows] = axes[0] + offsets + 0.4 * rng.standard_normal((len(rows), d))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return X, y


def round_groups(n, count, d=32):
    rng, y = np.random.default_rng(0), np.arange(n) % count
    return rng.normal(0, 2.3, (count, d))[y] + rng.standard_normal((n, d)), y


def network(n, count, degree=16, mixing=0.3):
    """Unequal communities. Each node draws a heavy-tailed number of partners, mostly in its own."""
    rng = np.random.default_rng(0)
    sizes = rng.multinomial(n, rng.dirichlet(np.full(count, 4.0)))
    y, starts = np.repeat(np.arange(count), sizes), np.cumsum([0, *sizes])
    tails = np.repeat(np.arange(n), rng.geometric(2 / degree, n))
    heads = rng.integers(starts[y[tails]], starts[y[tails] + 1])
    heads = np.where(rng.random(len(tails)) < mixing, rng.integers(n, size=len(tails)), heads)
    names = rng.permutation(n)
    W = sp.csr_array((1.0 * (tails != heads), (names[tails], names[heads])), (n, n))
    return (W + W.T > 0).astype(float), y[np.argsort(names)]


def jobs(options):
    """For each job its title, the true labels, our run, the peer's name and its run."""

    def ours(X, count, **params):
        return lambda: SparsifiedSpectralClustering(count, random_state=0, **params).fit_predict(X)

    X, y = embeddings(options.size(200_000, 6000))
    title = f"{len(y):,} x 384"
    yield f"{title}, 150 clusters", y, ours(X, 150), "k-means", lambda: kmeans(X, 150)
    if installed("evoc"):
        from evoc import EVoC

        EVoC().fit_predict(X[:3000])  # It compiles.
        yield f"{title}, count not given", y, ours(X, "auto"), "EVoC", lambda: EVoC().fit_predict(X)
    old, new = np.split(X[: options.size(120_000, 6000)], [options.size(100_000, 5000)])
    model = SparsifiedSpectralClustering(150, random_state=0).fit(old)
    vote = KNeighborsClassifier(10).fit(old, model.labels_)
    title, truth = f"predict {len(new):,} from {len(old):,}", y[len(old) :][: len(new)]
    yield title, truth, lambda: model.predict(new), "brute force", lambda: vote.predict(new)

    count = options.size(1000, 100)
    points, y = round_groups(100 * count, count)
    title = f"{len(y):,} x 32, {count:,} clusters"
    yield title, y, ours(points, count), "k-means", lambda: kmeans(points, count)

    if installed("igraph"):
        import igraph

        W, y = network(options.size(300_000, 10_000), 100)
        graph = igraph.Graph(len(y), np.column_stack(sp.triu(W).nonzero()))
        title, run = f"network of {len(y):,} nodes", ours(W, 100, kernel="precomputed")
        yield title, y, run, "Leiden", lambda: graph.community_leiden("modularity").membership


def kmeans(X, count):
    return KMeans(count, random_state=0).fit_predict(X)


def run(options):
    headings = "ours s", "ARI", "the peer is", "peer s", "peer ARI", "speed-up", "answer"
    table = Table(34, "job", *headings)
    for title, y, ours, name, peer in jobs(options):
        (seconds, labels), (peer_seconds, theirs) = fastest(ours), fastest(peer, 1)
        score, peer_score = adjusted_rand_score(y, labels), adjusted_rand_score(y, theirs)
        verdict = check(score >= peer_score - SLACK, title)
        times = peer_seconds, peer_score, peer_seconds / seconds
        table.row(title, seconds, score, name, *times, verdict)
