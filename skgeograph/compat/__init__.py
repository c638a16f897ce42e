"""scikit-learn's graph and kernel estimators, with its signatures and answers, on our engine.

Each class derives from scikit-learn's class of the same name. A call that the engine cannot speed
up is handed back to that class, unless ``SKGEOGRAPH_FALLBACK=0`` is set in the environment. Each
choice is logged, with its reason, to the ``skgeograph`` logger.
"""

from ._patch import patch, unpatch
from .clustering import SpectralClustering, spectral_clustering
from .embedding import SpectralEmbedding, spectral_embedding
from .kernel_density import KernelDensity
from .kernel_pca import KernelPCA
from .kernel_ridge import KernelRidge
from .propagation import LabelPropagation, LabelSpreading

__all__ = [
    "KernelDensity",
    "KernelPCA",
    "KernelRidge",
    "LabelPropagation",
    "LabelSpreading",
    "SpectralClustering",
    "SpectralEmbedding",
    "patch",
    "spectral_clustering",
    "spectral_embedding",
    "unpatch",
]
