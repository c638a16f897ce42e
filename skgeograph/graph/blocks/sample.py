"""Reducing the rows of a Dask array to a weighted sample, in one pass on the workers.

This is priority sampling: a row's priority is its weight, times its importance, over a uniform
number, and the highest priorities are kept. Sums over the weighted sample are unbiased, and samples
of blocks merge exactly. Each stratum (a class, say) is sampled by itself, so rare labels survive.

References
----------
Duffield, Lund and Thorup, "Priority sampling for estimation of arbitrary subset sums", 2007.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...utils.missing import as_masked
from ...utils.typing import Array, Points
from .arrays import combined, shared
from .inputs import Blocks, checked_block

# Rows of the sample at the most, and their float64 coordinates at the most (128 MB) unless that
# leaves too few.
_MOST_ROWS, _MOST_ENTRIES, _LEAST_ROWS = 50_000, 2**24, 5000
# What a stratum keeps however many others there are, and how many there may be.
_STRATUM_ROWS, _MOST_STRATA = 200, 1000

# Beside the rows without a y, a stratum is each class, or all rows that have a target.
Strata = Literal["classes", "targets"]


class Sample(NamedTuple):
    """Weighted rows that stand for all rows, in their order.

    Attributes
    ----------
    X, y, weights : ndarray or csr_array
        The rows. `y` is masked where it is missing.
    positions : ndarray
        The number of each row among all rows.
    complete : bool
        Whether every row that has a weight was kept.
    """

    X: Points
    y: Array
    weights: Array
    positions: Array
    complete: bool


class _Rows(NamedTuple):
    X: Points
    y: Array
    weights: Array
    importance: Array
    priorities: Array
    blocks: Array
    offsets: Array

    def take(self, rows: Array) -> "_Rows":
        return _Rows(*(column[rows] for column in self))


class _Draw(NamedTuple):
    """Each stratum's rows with the highest priority that it dropped, and the blocks' lengths."""

    strata: dict[str, tuple[_Rows, float]]
    lengths: list[int]


def landmark_budget(n_features: int) -> int:
    """How many rows are kept, if each takes the room of this many float64 numbers."""
    return int(np.clip(_MOST_ENTRIES // max(1, n_features), _LEAST_ROWS, _MOST_ROWS))


def sample_rows(
    blocks: Blocks,
    strata: Strata,
    rng: np.random.Generator,
    allow_nan: bool = False,
    importance: Callable[[Points], Array] | None = None,
    compact: bool = False,
) -> Sample:
    """A sample of aligned blocks. `importance` gives a factor on each row's chance.

    `compact` is for a caller that works on float32 rows without a copy. Twice as many of those fit,
    and rows that would not all fit in float64 are kept in float32 if that changes no value.
    """
    from dask import delayed

    seed, factors = int(rng.integers(2**63)), importance and shared(importance)
    parts = [
        delayed(_sample_block)(*block, strata, allow_nan, factors, compact, seed, number)
        for number, block in enumerate(blocks)
    ]
    found, lengths = combined(parts, partial(_merged, compact))
    if not found:
        raise ValueError("X has no row with a weight above zero.")
    thresholds = np.concatenate([np.full(len(rows.y), least) for rows, least in found.values()])
    rows = _stacked([found.pop(name)[0] for name in list(found)])
    weights = np.maximum(rows.weights, thresholds / rows.importance)
    positions = np.cumsum([0, *lengths])[rows.blocks] + rows.offsets
    order = np.argsort(positions) if (np.diff(positions) < 0).any() else slice(None)
    return Sample(
        rows.X[order], rows.y[order], weights[order], positions[order], not thresholds.any()
    )


def _sample_block(
    X: Any,
    y: Any,
    weights: Any,
    strata: Strata,
    allow_nan: bool,
    importance: Callable[[Points], Array] | None,
    compact: bool,
    seed: int,
    number: int,
) -> _Draw:
    X, weights = checked_block(X, weights, allow_nan)
    n = len(weights)
    y = as_masked(np.zeros(n, bool) if y is None else y)
    if len(y) != n:
        raise ValueError(
            "The blocks of y differ from those of X. Call compute_chunk_sizes() on both first."
        )
    if not weights.any():
        return _Draw({}, [n])
    factors = np.ones(n) if importance is None else importance(X)
    priorities = weights * factors / (1 - np.random.default_rng((seed, number)).random(n))
    if compact and X.size > _MOST_ENTRIES:
        X = _narrowed(X)
    whole = _Rows(X, y, weights, factors, priorities, np.full(n, number), np.arange(n))
    groups = _groups(y, weights > 0, strata)
    size = _stratum_size([len(group) for group in groups.values()], [X], compact)
    return _Draw({name: _highest(whole, rows, 0.0, size) for name, rows in groups.items()}, [n])


def _groups(y: Any, used: Array, strata: Strata) -> dict[str, Array]:
    """The rows of each stratum, under a name that is the same in every block."""
    y = y.reshape(len(y), -1)
    missing = np.ma.getmaskarray(y).all(axis=1)
    rows = np.flatnonzero(used & ~missing)
    groups = {"missing": np.flatnonzero(used & missing)}
    if strata == "targets":
        groups["known"] = rows
    else:
        labels = y.data[rows, 0] if y.shape[1] == 1 else _rarest_tags(y[rows])
        keys = labels if labels.dtype.kind in "biuf" else labels.astype(str)
        names, codes = np.unique(keys, return_inverse=True)
        _require_few(len(names))
        members = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes)))
        groups |= {f"class {name}": each for name, each in zip(names, members)}
    return {name: each for name, each in groups.items() if len(each)}


def _rarest_tags(tags: Any) -> Array:
    """For each row, the rarest tag that it has; or -1 if it lacks one, and -2 if none is known."""
    has, lacks = (np.where(np.ma.getmaskarray(tags), -1.0, tags.data) == value for value in (1, 0))
    order = np.argsort(has.sum(axis=0), kind="stable")
    return np.where(has.any(axis=1), order[has[:, order].argmax(axis=1)], lacks.any(axis=1) - 2)


def _narrowed(X: Points) -> Points:
    """Dense rows in float32 if that holds them exactly, as it does counts and pixels."""
    if sp.issparse(X) or X.dtype == np.float32:
        return X
    with np.errstate(over="ignore"):
        narrow = X.astype(np.float32)
    return narrow if (narrow == X).all() else X


def _narrowed_draw(draw: _Draw) -> _Draw:
    strata = {
        name: (rows._replace(X=_narrowed(rows.X)), least)
        for name, (rows, least) in draw.strata.items()
    }
    return draw._replace(strata=strata)


def _merged(compact: bool, left: _Draw, right: _Draw) -> _Draw:
    entries = sum(rows.X.size for draw in (left, right) for rows, _ in draw.strata.values())
    if compact and entries > _MOST_ENTRIES:
        left, right = _narrowed_draw(left), _narrowed_draw(right)
    both = left.strata | right.strata
    _require_few(len(both) - ("missing" in both))
    for name in left.strata.keys() & right.strata.keys():
        (first, one), (second, other) = left.strata[name], right.strata[name]
        both[name] = _stacked([first, second]), max(one, other)
    above = {name: np.flatnonzero(rows.priorities > least) for name, (rows, least) in both.items()}
    points = [rows.X for rows, _ in both.values()]
    size = _stratum_size(list(map(len, above.values())), points, compact)
    kept = {name: _highest(rows, above[name], least, size) for name, (rows, least) in both.items()}
    return _Draw(kept, left.lengths + right.lengths)


def _stacked(parts: list[_Rows]) -> _Rows:
    if len(parts) == 1:
        return parts[0]
    X, y, *others = zip(*parts)
    if any(map(sp.issparse, X)):
        points = sp.vstack([sp.csr_array(each) for each in X], format="csr")
    else:
        points = np.concatenate(X)
    return _Rows(points, np.ma.concatenate(y), *map(np.concatenate, others))


def _stratum_size(counts: list[int], points: list[Points], compact: bool) -> int:
    """The most that one stratum may keep, once the small ones have kept everything."""
    # A sparse entry is a value and half as long an index.
    entries = sum(1.5 * X.nnz if sp.issparse(X) else X.size for X in points)
    if compact and all(X.dtype == np.float32 and not sp.issparse(X) for X in points):
        entries /= 2
    budget = landmark_budget(round(entries / max(1, sum(X.shape[0] for X in points))))
    sizes = np.sort(counts)
    shares = (budget - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)
    too_large = sizes > shares
    return max(_STRATUM_ROWS, int(shares[too_large][0])) if too_large.any() else budget


def _highest(whole: _Rows, rows: Array, threshold: float, size: int) -> tuple[_Rows, float]:
    if len(rows) > size:
        threshold = max(threshold, np.partition(whole.priorities[rows], -size - 1)[-size - 1])
        rows = rows[whole.priorities[rows] > threshold]
    return whole.take(rows), threshold


def _require_few(n_strata: int) -> None:
    if n_strata > _MOST_STRATA:
        raise ValueError(
            f"y has more than {_MOST_STRATA} distinct labels, too many for a fit on a Dask array. "
            "For real values, use LaplacianRegressor."
        )
