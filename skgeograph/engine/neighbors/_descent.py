"""Approximate neighbours of every row from pynndescent, in about n log n distances.

pynndescent runs in a process of its own, on one thread. Its results depend on its number of
threads, its parallel loops can abort after a fork or beside another thread's, and Ctrl-C does not
reach them. It compiles anew in every process in any case. It sees only distinct rows that are not
empty, since copies crowd its lists and empty rows have no side in its trees.

References
----------
Dong, Charikar and Li, "Efficient k-nearest neighbor graph construction for generic similarity
measures" (2011).
"""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from ...utils.limits import LONG_WAIT
from ...utils.typing import Array, Points
from ..geometry.duplicates import equal_rows
from ._recall import REQUIRED_RECALL, RecallSample, first_accurate
from ._request import Request
from ._search import Search, SearchReport
from ._topk import Neighbors

# pynndescent evaluates about this many distances for each row, times the square of the list length.
_PAIRS_PER_SQUARE = 12
# Its lists are at least this long, and grow by this factor when they miss too many neighbours.
_LEAST_LENGTH = 20
_GROWTH = 1.7
_ATTEMPTS = 3
# Metrics that a shift and a scaling of all rows leave in the same order.
_SHIFT_INVARIANT = ("euclidean", "manhattan", "chebyshev", "minkowski")


class DescentError(RuntimeError):
    """pynndescent's process could not start or take the metric, or ended without an answer."""


def descent_search(request: Request) -> Search | None:
    """Lists from pynndescent for the rows of X, or None if an exact search should find them.

    If the recall stays too low, and the exact search would take very long, the last lists are
    returned with a warning.
    """
    distances, n, k = request.distances, request.X.shape[0], request.k
    metric = distances.for_pynndescent()
    exact_seconds = n * request.exact_seconds
    first_length = max(_LEAST_LENGTH, k + k // 4 + 1)
    tried: list[Search] = []

    def pays(length: int, setup_seconds: float) -> bool:
        seconds = setup_seconds + n * _PAIRS_PER_SQUARE * length**2 * distances.listed_seconds
        # pynndescent has one thread, and the exact search most often several.
        return 2 * seconds < exact_seconds

    def searches(descent: Descent) -> Iterator[Search]:
        length = first_length
        while len(tried) < _ATTEMPTS and pays(length, 0):
            tried.append(_RankedLists(request, descent.candidates(length)))
            yield tried[-1]
            length = int(length * _GROWTH)

    # Dense Euclidean rows that defeat the inverted file would defeat pynndescent too.
    suits = not request.for_new_rows and (sp.issparse(request.X) or not request.is_euclidean)
    setup = request.settings.descent_setup
    if not suits or metric is None or not request.is_slow(0) or not pays(first_length, setup):
        return None
    sample = RecallSample.draw(request)
    try:
        with Descent(request.X, *metric, seed=int(request.rng.integers(2**31))) as descent:
            found = first_accurate(searches(descent), sample, request, REQUIRED_RECALL)
    except DescentError as error:
        message = f"pynndescent failed, so a slower, exact search runs instead: {error}"
        warnings.warn(message, stacklevel=2)
        return None
    if found is not None or exact_seconds / 2 < LONG_WAIT:
        return found
    warnings.warn(
        f"pynndescent found only {tried[-1].report.recall:.0%} of the true neighbours of a sample "
        f"of rows, and an exact search would take about {exact_seconds / 120:,.0f} minutes on two "
        "cores. Reduce X to fewer features, or pass exact neighbours with metric='precomputed'.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return tried[-1]


class _RankedLists(Search):
    """Each row's candidates, by float64 distances. The exact search answers for all others."""

    def __init__(self, request: Request, candidates: Array) -> None:
        self.X = request.X
        reason = f"pynndescent is predicted to beat an exact search of {len(candidates):,} rows."
        self.report = SearchReport("pynndescent", None, reason)
        self._distances = request.distances
        self._exact = request.exact
        self._candidates = candidates
        ordered = np.sort(candidates, axis=1)
        self._broken = (ordered[:, 0] < 0) | (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
        self.row_seconds = candidates.shape[1] * self._distances.listed_seconds
        self.row_seconds += self._broken.mean() * request.exact_seconds

    def nearest(self, queries: Points, k: int) -> Neighbors:
        return self._exact.query(queries, k, 1)

    def nearest_to_rows(self, rows: Array, k: int) -> Neighbors:
        z, indices = np.empty((len(rows), k)), np.empty((len(rows), k), np.intp)
        broken, listed = self._broken[rows], rows[~self._broken[rows]]
        z[broken], indices[broken] = self.nearest(self.X[rows[broken]], k)
        if len(listed):
            found = self._distances.nearest_listed(self.X[listed], self._candidates[listed], k)
            z[~broken], indices[~broken] = found
        return z, indices


class Descent:
    """pynndescent on the rows of X, as a context manager that owns its process."""

    def __init__(self, X: Points, metric: Any, metric_kwds: dict[str, Any], seed: int) -> None:
        self._n_rows = X.shape[0]
        rows = _as_float32(X, isinstance(metric, str) and metric in _SHIFT_INVARIANT)
        groups = equal_rows(rows)
        distinct = np.arange(self._n_rows) if groups is None else groups[0]
        empty = np.zeros(len(distinct), bool)
        if sp.issparse(X):
            empty = np.diff(rows.indptr)[distinct] == 0
        self._searched = distinct[~empty]
        self._empty = distinct[empty]
        # Versions 0.5 and 0.6 of pynndescent refuse a csr_array.
        rows = sp.csr_matrix(rows) if sp.issparse(rows) else rows
        self._rows = rows if len(self._searched) == self._n_rows else rows[self._searched]
        self._options = {
            "metric": metric,
            "metric_kwds": metric_kwds,
            "random_state": seed,
            # Its trees split Euclidean space, which says nothing about an unknown function.
            "tree_init": isinstance(metric, str),
        }
        self._process: Any = None
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def candidates(self, length: int) -> Array:
        """For each row, `length` rows near it, itself among them, and then an empty row if any.

        A list that holds -1 is incomplete, as are those of the rows that pynndescent did not see.
        """
        lists = np.full((self._n_rows, length + len(self._empty)), -1)
        # pynndescent fails on tiny inputs.
        if len(self._searched) > 2 * length:
            found = self._ask(length)
            lists[self._searched, :length] = np.where(found >= 0, self._searched[found], -1)
            lists[:, length:] = self._empty
        return lists

    def _ask(self, length: int) -> Array:
        try:
            requests: list[Any] = [length]
            if self._process is None:
                self._start()
                requests = [sys.path, self._rows, self._options, length]
            for request in requests:
                pickle.dump(request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except Exception as error:  # What cannot be pickled raises errors of many types.
            raise DescentError(self._last_words() or str(error)) from error

    def _start(self) -> None:
        if getattr(sys, "frozen", False) or not sys.executable:
            raise OSError("This program has no Python interpreter to start.")
        self._log = self._resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("_descent_worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={**os.environ, "NUMBA_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
        self._resources.callback(self._stop)

    def _stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()
        with suppress(OSError):  # Closing flushes whatever the process did not read.
            self._process.stdin.close()

    def _last_words(self) -> str:
        """The last line that a failed process wrote."""
        if self._process is None:
            return ""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self._log.seek(0)
        return self._log.read().decode(errors="replace").strip().rpartition("\n")[2]


def _as_float32(X: Points, shift_invariant: bool) -> Points:
    """The rows in pynndescent's precision. If the metric allows, they are first brought near 1."""
    if shift_invariant:
        if not sp.issparse(X):
            X = X - np.median(X[:: max(1, len(X) // 100)], axis=0)
        X = X / (max(X.max(), -X.min()) or 1)
    return X.astype(np.float32, copy=False)
