"""Reducing the rows of a Dask array to weighted landmarks, in one pass on the workers.

This is priority sampling (Duffield, Lund and Thorup, 2007): a row's priority is its weight over
a uniform number, the highest priorities are kept, and each kept row weighs at least the highest
one dropped. Sums over the landmarks are unbiased, and samples of blocks merge exactly. Each
stratum (a class, say) is sampled by itself, so rare labels all survive.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array

from ...utils.typing import Array
from .blocks import aligned_blocks, combined

# Landmarks at the most, and their coordinates at the most (128 MB) unless that leaves too few.
_MOST_ROWS, _MOST_ENTRIES, _LEAST_ROWS = 50_000, 2**24, 5000
# What a stratum keeps however many others there are, and how many there may be.
_STRATUM_ROWS, _MOST_STRATA = 200, 1000


class Stratum(NamedTuple):
    """Sampled rows of one stratum, and the highest priority that was dropped."""

    X: Array
    y: Array
    weights: Array
    priorities: Array
    threshold: float


class Landmarks(NamedTuple):
    """Weighted rows that stand for all rows. `complete` says that none was dropped."""

    X: Array
    y: Array
    weights: Array
    complete: bool


def landmark_budget(n_features: int) -> int:
    """How many landmarks are kept."""
    return int(np.clip(_MOST_ENTRIES // max(1, n_features), _LEAST_ROWS, _MOST_ROWS))


def sample_rows(
    X: Any, y: Any, weights: Any, strata: Callable[[Array], Array], rng: np.random.Generator
) -> Landmarks:
    """Landmarks for a Dask array. `strata` maps a block of y to a sortable key for each row."""
    from dask import delayed

    blocks, seed = aligned_blocks(X, y, weights), int(rng.integers(2**63))
    parts = [delayed(_sample_block)(*block, strata, (seed, k)) for k, block in enumerate(blocks)]
    found = combined(parts, _merged)
    if not found:
        raise ValueError("X has no row with a weight above zero.")
    kept = [found[key] for key in sorted(found)]
    return Landmarks(
        np.concatenate([stratum.X for stratum in kept]),
        np.concatenate([stratum.y for stratum in kept]),
        np.concatenate([np.maximum(stratum.weights, stratum.threshold) for stratum in kept]),
        not any(stratum.threshold for stratum in kept),
    )


def checked_block(X: Any, weights: Any) -> tuple[Array, Array]:
    """A block's finite points and their weights."""
    X = check_array(X, dtype=[np.float64, np.float32], ensure_min_samples=0, input_name="X")
    weights = np.ones(len(X)) if weights is None else np.asarray(weights, np.float64)
    if weights.shape != (len(X),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight needs one finite number of at least 0 for each row of X.")
    return X, weights


def _sample_block(
    X: Any, y: Any, weights: Any, strata: Callable[[Array], Array], seed: tuple[int, int]
) -> dict[str, Stratum]:
    X, weights = checked_block(X, weights)
    keys = np.zeros(len(X), bool) if y is None else strata(np.asarray(y))
    y = keys if y is None else np.asarray(y)
    if len(y) != len(X):
        raise ValueError(
            "The blocks of y differ from those of X. Call compute_chunk_sizes() first."
        )
    priorities = weights / (1 - np.random.default_rng(seed).random(len(X)))
    rows = np.flatnonzero(weights)
    names, codes = np.unique(keys[rows], return_inverse=True)
    _require_few(len(names))
    groups = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    whole, size = Stratum(X, y, weights, priorities, 0.0), _stratum_size(groups, X.shape[1])
    return {str(name): _highest(whole, group, size) for name, group in zip(names, groups)}


def _merged(left: dict[str, Stratum], right: dict[str, Stratum]) -> dict[str, Stratum]:
    both = left | right
    _require_few(len(both))
    for name in left.keys() & right.keys():
        a, b = left[name], right[name]
        X, y, weights, priorities = map(np.concatenate, zip(a[:4], b[:4]))
        both[name] = Stratum(X, y, weights, priorities, max(a.threshold, b.threshold))
    rows = {name: np.flatnonzero(s.priorities > s.threshold) for name, s in both.items()}
    size = _stratum_size(list(rows.values()), max((s.X.shape[1] for s in both.values()), default=1))
    return {name: _highest(stratum, rows[name], size) for name, stratum in both.items()}


def _stratum_size(groups: list[Array], n_features: int) -> int:
    """The most that one stratum may keep, once the small ones have kept everything."""
    sizes, budget = np.sort([len(group) for group in groups]), landmark_budget(n_features)
    shares = (budget - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)
    too_large = sizes > shares
    return max(_STRATUM_ROWS, int(shares[too_large][0])) if too_large.any() else budget


def _highest(stratum: Stratum, rows: Array, size: int) -> Stratum:
    threshold = stratum.threshold
    if len(rows) > size:
        threshold = max(threshold, np.partition(stratum.priorities[rows], -size - 1)[-size - 1])
        rows = rows[stratum.priorities[rows] > threshold]
    X, y, weights, priorities = (column[rows] for column in stratum[:4])
    return Stratum(X, y, weights, priorities, threshold)


def _require_few(n_strata: int) -> None:
    if n_strata > _MOST_STRATA:
        raise ValueError(
            f"y has more than {_MOST_STRATA} distinct labels, too many for a fit on a Dask array. "
            "For real values, use LaplacianRegressor."
        )
