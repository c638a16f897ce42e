"""Put this package's classes and functions in the place of scikit-learn's, and back."""

from types import ModuleType
from typing import Any

from sklearn import cluster, decomposition, kernel_ridge, manifold, neighbors, semi_supervised

from .clustering import SpectralClustering, spectral_clustering
from .embedding import SpectralEmbedding, spectral_embedding
from .kernel_density import KernelDensity
from .kernel_pca import KernelPCA
from .kernel_ridge import KernelRidge
from .propagation import LabelPropagation, LabelSpreading

# Only the public modules change. Pickle finds scikit-learn's classes in the private modules that
# define them, so their instances can still be saved and loaded.
_REPLACEMENTS: dict[ModuleType, list[Any]] = {
    cluster: [SpectralClustering, spectral_clustering],
    decomposition: [KernelPCA],
    kernel_ridge: [KernelRidge],
    manifold: [SpectralEmbedding, spectral_embedding],
    neighbors: [KernelDensity],
    semi_supervised: [LabelPropagation, LabelSpreading],
}
_originals: dict[tuple[ModuleType, str], Any] = {}


def patch() -> None:
    """Make scikit-learn's public modules give this package's seven classes and two functions.

    Names that were imported before the call keep their meaning. A second call changes nothing.

    Examples
    --------
    >>> from skgeograph import compat
    >>> compat.patch()
    >>> from sklearn.decomposition import KernelPCA
    >>> KernelPCA is compat.KernelPCA
    True
    >>> compat.unpatch()
    """
    for module, replacements in _REPLACEMENTS.items():
        for replacement in replacements:
            name = replacement.__name__
            _originals.setdefault((module, name), getattr(module, name))
            setattr(module, name, replacement)


def unpatch() -> None:
    """Undo :func:`patch`. Objects that were made meanwhile keep working."""
    while _originals:
        (module, name), original = _originals.popitem()
        setattr(module, name, original)
