"""The rows that a fit holds in memory: all of them, or a weighted sample of a Dask collection."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...utils.stages import stage
from ...utils.typing import Array, Points
from ..metrics import Metric
from ..nodes import Nodes
from .arrays import is_dask, is_dask_array, with_names
from .contraction import SampledNodes
from .inputs import Blocks, aligned_blocks
from .rarity import Rarity
from .sample import Strata, sample_rows


class HeldRows(NamedTuple):
    """X, y and `sample_weight` in memory, not yet validated.

    Attributes
    ----------
    positions : ndarray or None
        For rows of a Dask collection, the number of each among all rows.
    blocks : Blocks or None
        All rows, if these are only a sample of them.
    """

    X: Any
    y: Any
    weights: Any
    positions: Array | None = None
    blocks: Blocks | None = None

    def standing_for_all(self, nodes: Nodes) -> Nodes:
        """The nodes of these rows, with access to all others."""
        return nodes if self.blocks is None else SampledNodes(**vars(nodes), blocks=self.blocks)


def hold_rows(
    X: Any,
    y: Any,
    sample_weight: Any,
    rng: np.random.Generator,
    *,
    strata: Strata = "targets",
    square: bool = False,
    allow_nan: bool = False,
    compact: bool = False,
    metric: Callable[[Points, Array], Metric] | None = None,
) -> HeldRows:
    """The arguments as they are or, if X is a Dask array or frame, a weighted sample of them.

    Parameters
    ----------
    X, y, sample_weight : array-like
        The arguments of a fit.
    rng : Generator
        Draws the sample.
    strata : {"targets", "classes"}
        The groups of rows that are sampled by themselves.
    square : bool
        Whether X is a matrix of weights or distances, which cannot be sampled.
    allow_nan : bool
        Whether X may have missing values.
    compact : bool
        Whether the fit works on float32 rows without a copy, so that more of them may be held.
    metric : callable or None
        Gives the metric for some rows and their weights. With it, the sample favours rare regions.
    """
    if square and is_dask_array(X):
        raise ValueError("A 'precomputed' X must be in memory, and not a Dask array.")
    if square or not is_dask(X):
        return HeldRows(X, y, sample_weight)
    blocks = aligned_blocks(X, y, sample_weight)
    with stage("sampling the rows"):
        sample = sample_rows(blocks, strata, rng, allow_nan, compact=compact)
    if metric is not None and not sample.complete:
        with stage("sampling rare regions"):
            rarity = Rarity.of(sample.X, metric(sample.X, sample.weights), rng)
            del sample
            sample = sample_rows(blocks, strata, rng, True, importance=rarity, compact=compact)
    return HeldRows(
        with_names(sample.X, X),
        None if y is None else sample.y,
        sample.weights,
        sample.positions,
        None if sample.complete else blocks,
    )
