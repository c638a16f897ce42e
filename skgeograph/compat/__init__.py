"""scikit-learn's graph and kernel estimators, with its signatures and answers, on our engine.

Each class derives from scikit-learn's class of the same name. Where the engine does not support a
call or would be slower, scikit-learn's own code runs, and the ``skgeograph`` logger says which ran
and why. The environment variable ``SKGEOGRAPH_FALLBACK=0`` forbids that.
"""

from ._patch import patch, unpatch
from .clustering import SpectralClustering, spectral_clustering
from .embedding import SpectralEmbedding, spectral_embedding
from .kernel_pca import KernelPCA
from .propagation import LabelPropagation, LabelSpreading

__all__ = [
    "KernelPCA",
    "LabelPropagation",
    "LabelSpreading",
    "SpectralClustering",
    "SpectralEmbedding",
    "patch",
    "spectral_clustering",
    "spectral_embedding",
    "unpatch",
]
