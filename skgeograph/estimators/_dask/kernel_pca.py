"""Kernel principal components of a Dask array, within the span of landmarks.

Each round is one pass in which the workers sum the moments of all rows. Only the span is
approximate, so eigenvalues rise towards the true ones as the landmarks double, and the size of
the rises says how much is left.
"""

from functools import reduce
from typing import Any

import numpy as np

from ...engine.kernel_pca.base import Components, require_finite
from ...engine.kernel_pca.expansion import Expansion, row_blocks
from ...engine.kernel_pca.nystroem import (
    Moments,
    Span,
    block_moments,
    choose_landmarks,
    span_components,
)
from ...kernels import Kernel
from ...utils.parallel import single_threaded_blas
from ...utils.typing import Array
from .._base import Run
from .blocks import aligned_blocks, combined
from .sample import checked_block

# A pass costs the square of the landmarks for each row, and its moments 8 bytes times that.
_FIRST_LANDMARKS, _MOST_LANDMARKS = 128, 4096
_LANDMARKS_PER_COMPONENT = 4
# The rises are taken to shrink by at most and at least these factors from one round to the next.
_FASTEST, _SLOWEST = 0.5, 0.8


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
    blocks, size = (
        aligned_blocks(X, weights),
        max(_FIRST_LANDMARKS, _LANDMARKS_PER_COMPONENT * count),
    )
    values, rise, errors = np.zeros(count), np.inf, np.ones(count)
    while True:
        with run.stage(f"a pass with {size} landmarks"):
            chosen = choose_landmarks(sample, masses, masses, size, run.n_threads, run.rng)
            span = Span.of(kernel, *chosen)
            found, coefficients, offset = span_components(
                span, _moments(span, blocks), count, count, tol / 1000, run.n_threads, run.rng
            )
        previous, values = values, _padded(found, count)
        # An eigenvalue at the level of rounding is zero, and has no relative error.
        changes = np.abs(values - previous) / np.maximum(values, 1e-9 * values[0] + 1e-300)
        ratio = (
            _SLOWEST
            if rise >= 1
            else np.clip(changes.max() / max(rise, 1e-300), _FASTEST, _SLOWEST)
        )
        errors, rise = np.minimum(changes * ratio / (1 - ratio), 1), changes.max()
        if errors.max() <= tol or (size >= _MOST_LANDMARKS and previous.any()) or not values.any():
            break
        size *= 2
    expansion = Expansion(span.landmarks, _padded(coefficients, count), _padded(offset, count))
    parts = row_blocks(len(sample), len(span.shift))
    scores = np.vstack([span.block(sample[rows]) @ expansion.coefficients for rows in parts])
    scores -= expansion.offset
    signs = np.where(scores.max(axis=0) >= -scores.min(axis=0), 1.0, -1.0)
    expansion = Expansion(span.landmarks, expansion.coefficients * signs, expansion.offset * signs)
    return Components(values, errors, expansion, scores * signs)


def _padded(array: Array, count: int) -> Array:
    result = np.zeros((*array.shape[:-1], count))
    result[..., : array.shape[-1]] = array[..., :count]
    return result


def _moments(span: Span, blocks: list[tuple[Any, ...]]) -> Moments:
    from dask import delayed

    shared = delayed(span, traverse=False, pure=False)
    moments = combined([delayed(_block_moments)(shared, *block) for block in blocks], Moments.plus)
    require_finite(moments.second, span.kernel)
    return moments


def _block_moments(span: Span, X: Any, weights: Any) -> Moments:
    X, weights = checked_block(X, weights)
    size = len(span.shift)
    parts = (
        block_moments(span, span.block(X[rows].astype(np.float64)), weights[rows])
        for rows in row_blocks(len(X), size // 8)
    )
    with single_threaded_blas():
        return reduce(Moments.plus, parts, Moments(0.0, np.zeros(size), np.zeros((size, size))))
