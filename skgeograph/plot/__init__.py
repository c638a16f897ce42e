"""Pictures of fitted estimators, after scikit-learn's displays. They need the extra ``plot``."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "skgeograph.plot needs matplotlib. Install the extra: pip install 'skgeograph[plot]'."
    ) from error

from .clusters import ClusterDisplay
from .embedding import EmbeddingDisplay
from .graph import GraphDisplay
from .hierarchy import HierarchyDisplay
from .spectrum import SpectrumDisplay

__all__ = [
    "ClusterDisplay",
    "EmbeddingDisplay",
    "GraphDisplay",
    "HierarchyDisplay",
    "SpectrumDisplay",
]
