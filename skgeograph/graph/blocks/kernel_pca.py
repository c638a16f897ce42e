"""Kernel principal components of a Dask array: the workers run the engine's passes over blocks."""

from typing import Any

from ...engine.kernel_pca.base import Components
from ...engine.kernel_pca.blockwise import Pass, Summary, blockwise_components
from ...kernels import Kernel
from ...utils.stages import stage
from ...utils.typing import Array
from ..run import Run
from .arrays import combined, shared
from .inputs import aligned_blocks, checked_block


def distributed_components(
    X: Any,
    weights: Any,
    sample: Array,
    masses: Array,
    kernel: Kernel,
    count: int,
    tol: float,
    run: Run,
) -> Components:
    """`count` components of all rows, with scores on the `sample` that gives the landmarks."""
    if not kernel.facts.positive_definite:
        raise ValueError(
            f"On a Dask array, kernel PCA needs a positive definite kernel, and {kernel!r} is not "
            "known to be one. Use 'rbf', Student or Exponential, or fit on a sample in memory."
        )
    from dask import delayed

    blocks = [(rows, masses) for rows, _, masses in aligned_blocks(X, None, weights)]

    def read_all(reading: Pass) -> Summary:
        with stage(f"a pass with {len(reading.span.shift)} landmarks"):
            sent = shared(reading)
            parts = [delayed(_summarise)(sent, *block, k) for k, block in enumerate(blocks)]
            return combined(parts, Summary.plus)

    return blockwise_components(
        read_all, sample, masses, kernel, count, tol, run.n_threads, run.rng
    )


def _summarise(reading: Pass, X: Any, weights: Any, position: int) -> Summary:
    return reading.summarise(*checked_block(X, weights), position)
