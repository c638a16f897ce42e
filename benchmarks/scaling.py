"""Time and peak memory from 1,000 rows to a million, beside scikit-learn; saves build/scaling.png.

The data are two moons. Our graph estimators have their default kernel, and kernel PCA and the
dense peers a Gaussian. With --quick the picture goes to build/ instead.
"""

from collections import defaultdict
from pathlib import Path

from ._data import moons
from ._fits import CLUSTERING, JOBS, KERNEL_PCA, neighbor_clustering, time_fit
from ._harness import Table, check, installed, isolated

SIZES = (1000, 3000, 10_000, 30_000, 100_000, 1_000_000)
# The peers stop where the next size would take minutes, or more memory than a laptop has.
MOST_DENSE, MOST_NEIGHBORS = 10_000, 100_000


def sides(job):
    """Each side's name, estimator and largest number of rows."""
    yield "skgeograph", job.default, SIZES[-1]
    yield "scikit-learn, dense", job.dense_peer, MOST_DENSE
    if job is CLUSTERING and installed("pyamg"):
        yield "scikit-learn, neighbours", neighbor_clustering(2, "amg"), MOST_NEIGHBORS


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, len(JOBS), sharex=True, sharey="row")
    for job, column in zip(JOBS, axes.T):
        for side, points in curves[job.name].items():
            sizes, *measures = zip(*points)
            for ax, values in zip(column, measures):
                ax.loglog(sizes, values, marker="o", markersize=4, label=side)
                ax.grid(True, alpha=0.3)
        column[0].set_title(job.name[0].upper() + job.name[1:])
        column[1].set_xlabel("Rows")
    axes[0, 0].set_ylabel("Seconds to fit")
    axes[1, 0].set_ylabel("Peak memory of the process (GB)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    print(f"\nSaved {path}")


def run(options):
    table = Table(40, "job, side", "rows", "seconds", "peak GB", "score", "answer")
    curves = defaultdict(lambda: defaultdict(list))
    for job in JOBS:
        for side, model, most in sides(job):
            for n in (n for n in options.size(SIZES, (300, 600)) if n <= most):
                (seconds, found), peak = isolated(time_fit, model, job.attribute, moons, n)
                curves[job.name][side].append((n, seconds, peak))
                title, verdict = f"{job.name}, {side}", None
                score = None if job is KERNEL_PCA else job.agreement(moons(n)[1], found)
                if score is not None and model is job.default:
                    verdict = check(score >= job.least_agreement, f"{job.name} of {n:,} rows")
                table.row(title, n, seconds, peak, score, verdict)
    if installed("matplotlib"):
        draw(curves, Path(__file__).parents[1] / "build" / "scaling.png")
    else:
        print("(matplotlib is not installed, so there is no picture)")
