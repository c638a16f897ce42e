"""What the estimators with an `eps` share: its meaning, and the sparse graph on demand."""

import numpy as np

from ..engine.spectral.eigen import BYTES_PER_ENTRY
from ..utils.limits import require_memory
from ..utils.parallel import resolve_threads, single_threaded_blas
from ..utils.typing import Sparse
from ..utils.validation import check_number
from ._affinity import row_graph
from ._base import Run
from ._graph_base import GraphEstimator

# Clusters turn on small differences between eigenvectors, so these are held far inside eps.
RESIDUAL_PER_EPS = 0.02


class SparsifyingEstimator(GraphEstimator):
    """A graph estimator that can show a sparse graph within `eps` of its own."""

    eps: float

    def _read_eps(self, run: Run) -> float:
        self._eps = check_number("eps", self.eps, 0, 1)
        self._graph_seed = int(run.rng.integers(2**63))
        return self._eps

    def _row_graph(self) -> Sparse:
        points = self._rows if self.kernel_ == "precomputed" else self._place(self._rows)
        rng, threads = np.random.default_rng(self._graph_seed), resolve_threads(self.n_jobs)
        with single_threaded_blas():
            return row_graph(points, self._row_weights, self.kernel_, self._eps, rng, threads)


def require_eigenvector_memory(name: str, count: int, n_nodes: int) -> None:
    """Refuse more eigenvectors than fit in memory."""
    needed = BYTES_PER_ENTRY * n_nodes * count
    require_memory(needed, f"{name}={count} on {n_nodes:,} points", f"Lower {name}.")
