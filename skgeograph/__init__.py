"""scikit-learn estimators on neighbour graphs and complete kernel graphs, in linear memory."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import engine, kernels
from .estimators.clustering import SparsifiedSpectralClustering
from .estimators.embedding import SparsifiedSpectralEmbedding
from .estimators.graph_transformer import KernelGraphTransformer
from .estimators.kernel_density import KernelDensityApprox
from .estimators.kernel_pca import KernelPCAApprox
from .estimators.kernel_ridge import KernelRidgeApprox
from .estimators.neighbor_graph import NeighborGraph
from .estimators.propagation import LaplacianLabelPropagation
from .estimators.regression import LaplacianRegressor

__version__ = "0.3.0"

__all__ = [
    "KernelDensityApprox",
    "KernelGraphTransformer",
    "KernelPCAApprox",
    "KernelRidgeApprox",
    "LaplacianLabelPropagation",
    "LaplacianRegressor",
    "NeighborGraph",
    "SparsifiedSpectralClustering",
    "SparsifiedSpectralEmbedding",
    "engine",
    "kernels",
]


def __getattr__(name: str) -> _ModuleType:
    """Import `plot`, which needs matplotlib, and `compat` when they are first used."""
    if name in ("compat", "plot"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
