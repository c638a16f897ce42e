"""Default propagation and embedding beside scikit-learn's: small inputs, and 150 classes.

With --data, also the accuracy from one and five labels a class on each set, and what four rounds
of suggest_rows gain over as many random rows.
"""

import warnings

import numpy as np
from sklearn.manifold import SpectralEmbedding
from sklearn.neighbors import KNeighborsClassifier
from sklearn.semi_supervised import LabelSpreading

from skgeograph import LaplacianLabelPropagation, SparsifiedSpectralEmbedding

from ._data import few_labels, read
from ._harness import Table, check, fastest

ROUNDS = 4
# A score of ours that is further than this below the peer's counts as a wrong answer.
SLACK = 0.03


def classes(n, d, count):
    """Overlapping classes in 16 latent dimensions, mapped to d features."""
    rng, y = np.random.default_rng(0), np.arange(n) % count
    latent = 1.5 * rng.normal(size=(count, 16))[y] + rng.normal(size=(n, 16))
    return (latent @ rng.normal(size=(16, d))).astype(np.float32), y


def spreading():
    return LabelSpreading("knn", alpha=0.9, max_iter=1000)


def accuracy(model, X, y, few):
    hidden = (few < 0) & (y >= 0)
    return float(np.mean(model.fit(X, few).transduction_[hidden] == y[hidden]))


def time_propagation(X, y):
    few = few_labels(y, 3)
    for model in (LaplacianLabelPropagation(random_state=0), spreading()):
        yield fastest(lambda model=model: accuracy(model, X, y, few))


def time_embedding(X, y):
    """The score is the accuracy of a vote of neighbours in the embedding."""
    count = min(y.max(), 16)
    peer = SpectralEmbedding(count, n_neighbors=16, eigen_solver="lobpcg", random_state=0)
    for model in (SparsifiedSpectralEmbedding(count, random_state=0), peer):
        seconds, Z = fastest(lambda model=model: model.fit_transform(X))
        known = np.random.default_rng(0).random(len(y)) < 0.8
        yield seconds, KNeighborsClassifier().fit(Z[known], y[known]).score(Z[~known], y[~known])


def compare_times(options):
    sizes = [(n, 64, 10) for n in (200, 600, 2000, 5600)] + [(15_000, 384, 150)]
    table = Table(40, "job", "ours s", "peer s", "speed-up", "ours", "peer", "answer")
    for job, measure in ("propagation", time_propagation), ("embedding", time_embedding):
        for n, d, count in options.size(sizes, sizes[:1]):
            title = f"{job}, {n:,} x {d}, {count} classes"
            (seconds, score), (peer_seconds, peer_score) = measure(*classes(n, d, count))
            verdict = check(score >= peer_score - SLACK, title)
            times = seconds, peer_seconds, peer_seconds / seconds
            table.row(title, *times, score, peer_score, verdict)


def compare_rounds(options):
    """A fit with more labels on the fitted graph, beside the first fit."""
    X, y = classes(options.size(50_000, 1000), 384, 20)
    model, few, more = LaplacianLabelPropagation(random_state=0), few_labels(y, 5), few_labels(y, 6)
    first, before = fastest(lambda: accuracy(model, X, y, few))
    again, after = fastest(lambda: accuracy(model, model.graph_, y, more))
    table = Table(40, "job", "first s", "again s", "speed-up", "answer")
    title = f"next round, {len(y):,} x 384, 20 classes"
    table.row(title, first, again, first / again, check(after >= before - SLACK, title))


def suggested_and_random(X, y):
    """The accuracy after one label a class and more rows, suggested or random."""
    model, count = LaplacianLabelPropagation(random_state=0), y.max() + 1
    suggested, drawn = few_labels(y, 1), few_labels(y, 1)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(drawn < 0))[: ROUNDS * count]
    drawn[rows] = y[rows]
    for _ in range(ROUNDS):
        rows = model.fit(X, suggested).suggest_rows(count)
        suggested[rows] = y[rows]
    return accuracy(model, X, y, suggested), accuracy(model, X, y, drawn)


def compare_accuracies(options):
    paths = sorted(options.data.glob("*.npz"))
    table = Table(28, "set", "ours", "unrefined", "peer", "suggested", "random")
    models = LaplacianLabelPropagation(), LaplacianLabelPropagation(refine=False), spreading()
    rows = []
    for path in options.size(paths, paths[:3]):
        data = read(path, options.size(3000, 600))
        if data is None or data[0].shape[1] <= 3:
            continue
        X, y = data
        scores = [[accuracy(m, X, y, few_labels(y, count)) for m in models] for count in (1, 5)]
        rows.append([*np.mean(scores, axis=0), *suggested_and_random(X, y)])
        table.row(path.stem, *rows[-1])
    if rows:
        table.row(f"mean of {len(rows)}", *np.mean(rows, axis=0))


def run(options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Both sides warn of graphs in several pieces.
        compare_times(options)
        print()
        compare_rounds(options)
        if options.data is not None:
            print()
            compare_accuracies(options)
