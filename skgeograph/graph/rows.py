"""The training rows and their weights, as a fitted estimator keeps them."""

import mmap
import zlib
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from ..engine.geometry.duplicates import RowIndex
from ..utils.cache import Cache
from ..utils.parallel import slices
from ..utils.typing import Array, Points

# A larger X is kept by reference, since a copy would double the memory of the fit.
_MAX_COPIED_BYTES = 256 * 2**20
# Evenly spaced rows of an X that is kept by reference, which are checked at every use.
_CHECKSUM_ROWS = 256
# Entries that are compared at a time, so that the comparison needs little memory.
_COMPARED_ENTRIES = 1 << 20
# Weights are counts if the smallest is at most this many rows, and the largest at most that many.
_MAX_SMALLEST_COUNT, _MAX_COUNT = 10, 1e7
# The relative error of counts that were rescaled in float32, and the most that it may add up to.
_COUNT_RTOL, _COUNT_ATOL = 1e-6, 0.01


@dataclass(frozen=True)
class TrainingRows:
    """The validated X of a fit, with its `sample_weight`.

    Attributes
    ----------
    X : ndarray or csr_array of shape (n_samples, n_features)
        A private copy, unless `checksums` is set.
    weights : ndarray of shape (n_samples,) or None
        The weights as the user gave them.
    checksums : tuple of two int, or None
        For an X that is the user's own array, the checksums of a sample of its rows and of all.
    """

    X: Points
    weights: Array | None
    checksums: tuple[int, int] | None = None
    _cache: Cache = field(default_factory=Cache, repr=False)

    @classmethod
    def keep(cls, X: Points, weights: Array | None) -> Self:
        """Copy X, or refer to it if it is very large or a read-only memory map."""
        if sp.issparse(X):  # Validation has copied it.
            return cls(X, weights)
        if X.nbytes > _MAX_COPIED_BYTES or _is_read_only_map(X):
            return cls(X, weights, (_checksum(_sample(X)), _checksum(X)))
        return cls(X.copy(), weights)

    def __len__(self) -> int:
        return int(self.X.shape[0])

    @property
    def is_borrowed(self) -> bool:
        """Whether X is kept by reference."""
        return self.checksums is not None

    def require_unchanged(self, *, every_row: bool) -> None:
        """Refuse to go on if the user has written to an X that is kept by reference."""
        if self.checksums is None:
            return
        of_sample, of_all = self.checksums
        if _checksum(_sample(self.X)) != of_sample or (every_row and _checksum(self.X) != of_all):
            raise ValueError(
                "The X that was passed to fit has changed since. An X of more than "
                f"{_MAX_COPIED_BYTES // 2**20} MB, or a read-only memory map, is kept by "
                "reference and not copied. Fit again, and pass X.copy() if X will be modified."
            )

    def require_unchanged_for_query(self) -> None:
        """Check every row before the first query, which builds the indexes, and then a sample."""
        self._cache.get("checked", lambda: self.require_unchanged(every_row=True))
        self.require_unchanged(every_row=False)

    def match(self, X: Points) -> Array:
        """For each validated row, the training row that it equals, or -1."""
        # The training rows as a whole match themselves, even where two of them are equal.
        if self.equals(X):
            return np.arange(X.shape[0])
        return self._cache.get("index", lambda: RowIndex(self.X)).find(X)

    def to_state(self) -> dict[str, Any]:
        """The arguments of the constructor, so that a pickle names no private class."""
        return {"X": self.X, "weights": self.weights, "checksums": self.checksums}

    def equals(self, X: Points) -> bool:
        """Whether X holds the training rows, in their order."""
        if X.shape != self.X.shape:
            return False
        if sp.issparse(X):
            return not (self.X != X).nnz
        blocks = slices(len(X), max(1, _COMPARED_ENTRIES // X.shape[1]))
        return all(np.array_equal(X[rows], self.X[rows]) for rows in blocks)


@dataclass(frozen=True)
class RowWeights:
    """Sample weights in units of one row, so that their scale cannot affect any result.

    Weights that are whole multiples of a common unit are counts: a row of weight 3 stands for
    three equal rows, which have edges to each other. Any other weights are divided by their
    mean, and each row is one point whose edges are multiplied by its weight.

    Attributes
    ----------
    values : ndarray of shape (n_samples,) or None
        The weights divided by `unit`. None if all are one.
    unit : float
        The user's weight that counts as one row.
    are_counts : bool
        Whether `values` are numbers of rows.
    """

    values: Array | None = None
    unit: float = 1.0
    are_counts: bool = True

    @classmethod
    def normalize(cls, weights: Array | None) -> Self:
        """Find the unit of validated sample weights."""
        if weights is None:
            return cls()
        positive = weights[weights > 0]
        unit = _common_unit(positive)
        if unit is None:
            mean = float(positive.mean())
            return cls(weights / mean, mean, are_counts=False)
        counts = np.rint(weights / unit)
        return cls(None if (counts == 1).all() else counts, unit)


def check_sample_weight(sample_weight: Any, n: int) -> Array | None:
    """One finite weight of at least zero for each row, as a new array; or None."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, copy=True, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n} rows.")
    if weights.min() < 0:
        raise ValueError("sample_weight has negative values. It counts rows, so it is at least 0.")
    if weights.max() == 0:
        raise ValueError("sample_weight is zero for every row. Give at least one a weight.")
    if not 1e-60 < weights.max() < 1e60:
        raise ValueError(f"sample_weight reaches {weights.max():.1e}, but counts rows. Rescale it.")
    return weights


def _common_unit(weights: Array) -> float | None:
    """The largest number of which all these positive weights are whole multiples, if any."""
    for smallest_count in range(1, _MAX_SMALLEST_COUNT + 1):
        unit = float(weights.min()) / smallest_count
        if weights.max() > _MAX_COUNT * unit:
            break
        counts = weights / unit
        if (
            np.abs(counts - np.rint(counts)) <= np.minimum(_COUNT_RTOL * counts, _COUNT_ATOL)
        ).all():
            return unit
    return None


def _is_read_only_map(X: Array) -> bool:
    owner: Any = X
    while isinstance(owner, np.ndarray):
        if owner.flags.writeable:
            return False
        owner = owner.base
    return isinstance(owner, mmap.mmap)


def _sample(X: Array) -> Array:
    return X[np.linspace(0, len(X) - 1, min(len(X), _CHECKSUM_ROWS)).astype(np.intp)]


def _checksum(X: Array) -> int:
    """The CRC of the rows' sums of 32-bit words. Summing runs at the speed of memory."""
    return zlib.crc32(X.view(np.uint32).sum(axis=1, dtype=np.uint32).astype("<u4").tobytes())
