"""scikit-learn estimators on complete kernel graphs that are never formed."""

from . import engine, kernels
from .estimators.clustering import SparsifiedSpectralClustering
from .estimators.embedding import SparsifiedSpectralEmbedding
from .estimators.graph_transformer import KernelGraphTransformer
from .estimators.kernel_pca import KernelPCAApprox
from .estimators.propagation import LaplacianLabelPropagation
from .estimators.regression import LaplacianRegressor

__version__ = "0.1.0"

__all__ = [
    "KernelGraphTransformer",
    "KernelPCAApprox",
    "LaplacianLabelPropagation",
    "LaplacianRegressor",
    "SparsifiedSpectralClustering",
    "SparsifiedSpectralEmbedding",
    "engine",
    "kernels",
]
