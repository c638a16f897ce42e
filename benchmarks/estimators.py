"""The three main estimators beside scikit-learn's, on the same Gaussian graph of two moons.

Agreement is with scikit-learn's answer: the adjusted Rand index of the clusters, the share of
equal labels, or one less the largest relative difference of an eigenvalue.
"""

from ._data import moons
from ._fits import JOBS, time_fit
from ._harness import Table, check, isolated

# About the most rows at which each of scikit-learn's dense fits takes seconds, not minutes.
LARGE = {"clustering": 10_000, "propagation": 8000, "kernel PCA": 20_000}
# The sizes of a grid search.
SMALL = (200, 2000)


def run(options):
    headings = "ours s", "peer s", "speed-up", "ours GB", "peer GB", "agreement", "answer"
    table = Table(32, "job, rows", *headings)
    for job in JOBS:
        for n in options.size((*SMALL, LARGE[job.name]), SMALL[:1]):
            (peer_seconds, expected), peer_peak = isolated(
                time_fit, job.dense_peer, job.attribute, moons, n
            )
            sides = {f"{job.name}, {n:,}": job.gaussian}
            if n in SMALL and job.attribute != "eigenvalues_":
                sides["  with the default kernel"] = job.default
            for title, model in sides.items():
                (seconds, found), peak = isolated(time_fit, model, job.attribute, moons, n)
                agreement = job.agreement(expected, found)
                verdict = check(agreement >= job.least_agreement, f"{model!r} on {n:,} rows")
                times = seconds, peer_seconds, peer_seconds / seconds
                table.row(title, *times, peak, peer_peak, f"{agreement:.5f}", verdict)
