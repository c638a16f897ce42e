"""A million points of two moons at default settings, beside scikit-learn's neighbour graph.

Clusters and labels are scored against the true moons. No exact kernel PCA exists at this size,
so its score is one less the fit's own estimate of its error.
"""

from ._data import moons
from ._fits import CLUSTERING, KERNEL_PCA, PROPAGATION, neighbor_clustering, time_fit
from ._harness import Table, check, isolated, isolated_peer


def run(options):
    n = options.size(1_000_000, 5000)
    y = moons(n)[1]
    table = Table(36, f"{n:,} rows", "seconds", "peak GB", "score", "over ours", "answer")

    (seconds, error), peak = isolated(time_fit, KERNEL_PCA.default, "error_", moons, n)
    verdict = check(error <= KERNEL_PCA.default.tol, f"kernel PCA of {n:,} rows")
    table.row(KERNEL_PCA.name, seconds, peak, f"{1 - error:.4f}", None, verdict)

    for job in (PROPAGATION, CLUSTERING):
        (seconds, found), peak = isolated(time_fit, job.default, job.attribute, moons, n)
        score = job.agreement(y, found)
        verdict = check(score >= job.least_agreement, f"{job.name} of {n:,} rows")
        table.row(job.name, seconds, peak, f"{score:.4f}", None, verdict)

    peer = isolated_peer("pyamg", time_fit, neighbor_clustering(2, "amg"), "labels_", moons, n)
    if peer is not None:
        (peer_seconds, found), peak = peer
        score = f"{CLUSTERING.agreement(y, found):.4f}"
        table.row(
            "  scikit-learn, neighbours and amg", peer_seconds, peak, score, peer_seconds / seconds
        )
