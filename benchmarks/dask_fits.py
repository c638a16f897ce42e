"""Fits on a Dask array larger than the workers' memory limits together, and the scores they keep.

The cluster is local, and its workers make each block when it is needed. A peak is the largest
resident size that a process ever had.
"""

import time
from itertools import product

import numpy as np
from sklearn.base import clone
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from ._data import few_labels, moons, read
from ._fits import CLUSTERING, KERNEL_PCA, PROPAGATION, closeness, share_equal
from ._harness import Skip, Table, check, installed, isolated, peak_gigabytes

WORKERS, WORKER_GIGABYTES = 2, 0.75
ROWS, FEATURES, BLOCK_ROWS = 100_000_000, 4, 250_000
# Blocks whose answers are computed and scored.
SCORED_BLOCKS = 4


def block_with_truth(number, rows):
    """Two moons, with faint noise in the other features, and the moon as a last column."""
    X, y = make_moons(rows, noise=0.07, random_state=number)
    noise = np.random.default_rng(number).normal(0, 0.01, (rows, FEATURES - 2))
    return np.column_stack([X, noise, y])


def block_of(part, rows, block_id=None):
    table = block_with_truth(block_id[0], rows)
    if part == "X":
        return np.ascontiguousarray(table[:, :-1])
    return np.where((np.arange(rows) < 20) & (block_id[0] == 0), table[:, -1], -1).astype(np.int8)


def local_client():
    from dask.distributed import Client

    return Client(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=int(WORKER_GIGABYTES * 2**30),
        host="127.0.0.1",
        dashboard_address=None,
    )


def beyond_memory(job, n_blocks, rows):
    """Seconds of the fit and of answering some blocks, their score, and the workers' peak."""
    import dask.array as da

    chunks = ((rows,) * n_blocks, (FEATURES,))
    X = da.map_blocks(block_of, "X", rows, chunks=chunks, meta=np.empty((0, 0)))
    y = da.map_blocks(block_of, "y", rows, chunks=chunks[:1], meta=np.empty(0, np.int8))
    truth = np.concatenate([block_with_truth(k, rows)[:, -1] for k in range(SCORED_BLOCKS)])
    with local_client() as client:
        start = time.perf_counter()
        model = clone(job.default).fit(X, y if job.name == PROPAGATION.name else None)
        fitted = time.perf_counter()
        answers = (
            model.transform(X) if job.name == KERNEL_PCA.name else getattr(model, job.attribute)
        )
        answers = answers[: len(truth)].compute()
        answered = time.perf_counter()
        score = 1 - model.error_ if job.name == KERNEL_PCA.name else job.agreement(truth, answers)
        return fitted - start, answered - fitted, score, max(client.run(peak_gigabytes).values())


def both_ways(model, source):
    """Scores in memory and on a Dask array; for kernel PCA, agreement with a finer fit."""
    import dask.array as da

    X, y = source[0](*source[1:])
    few, lazy = few_labels(y, 10), da.from_array(X, (-(-len(X) // 16), -1))
    fits = [clone(model).fit(rows, few) for rows in (X, lazy)]
    if hasattr(model, "transform"):
        finer = clone(model).set_params(tol=model.tol / 10).fit(X).eigenvalues_
        return [closeness(finer, fit.eigenvalues_) for fit in fits]
    if hasattr(fits[0], "transduction_"):
        return [share_equal(y, np.asarray(fit.transduction_)) for fit in fits]
    return [adjusted_rand_score(y, np.asarray(fit.labels_)) for fit in fits]


def cost_of_blocks(options):
    jobs = CLUSTERING, PROPAGATION, KERNEL_PCA
    n = options.size(1_000_000, 5000)
    cases = [(f"{job.name}, {n:,} of two moons", job.default, (moons, n)) for job in jobs]
    if options.data is not None and (options.data / "mnist.npz").exists():
        source = read, options.data / "mnist.npz", options.size(70_000, 1500), np.float32
        changes = {"n_clusters": 10}, {}, {"gamma": None}
        for job, change in zip(jobs, changes):
            cases.append((f"{job.name}, MNIST", clone(job.default).set_params(**change), source))
    table = Table(40, "score", "in memory", "on Dask")
    for title, model, source in cases:
        table.row(title, *(f"{score:.4f}" for score in isolated(both_ways, model, source).value))


def run(options):
    if not installed("distributed"):
        raise Skip("it needs the extra 'dask'.")
    n_blocks, rows = options.size((ROWS // BLOCK_ROWS, BLOCK_ROWS), (10 * SCORED_BLOCKS, 1500))
    print(
        f"{n_blocks * rows:,} x {FEATURES} is {8 * n_blocks * rows * FEATURES / 2**30:.2f} GB; "
        f"{WORKERS} workers may use {WORKER_GIGABYTES} GB each.\n"
    )
    table = Table(26, "job", "fit s", "answers s", "score", "worker GB", "driver GB", "answer")
    for job, count in product((CLUSTERING, PROPAGATION, KERNEL_PCA), (n_blocks // 10, n_blocks)):
        (*seconds, score, worker), driver = isolated(beyond_memory, job, count, rows)
        right = score >= (1 - job.default.tol if job is KERNEL_PCA else job.least_agreement)
        verdict = check(right and worker <= WORKER_GIGABYTES, f"{job.name} on Dask")
        table.row(
            f"{job.name}, {count * rows:,}", *seconds, f"{score:.4f}", worker, driver, verdict
        )
    print()
    cost_of_blocks(options)
