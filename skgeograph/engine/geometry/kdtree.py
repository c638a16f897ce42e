"""SciPy's k-d tree, built so that an interrupt need not wait for it."""

from typing import Any

from scipy.spatial import KDTree

from ...utils.parallel import interruptible
from ...utils.typing import Array

# A tree of fewer points is built in a fraction of a second.
_SLOW_POINTS = 200_000


def build_kdtree(X: Array, **options: Any) -> KDTree:
    """``KDTree(X, **options)``."""
    return interruptible(lambda: KDTree(X, **options), slow=len(X) >= _SLOW_POINTS)
