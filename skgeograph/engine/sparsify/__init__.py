"""Sparse graphs whose Laplacians are close to that of a complete kernel graph."""

from .cloud import Cloud
from .pipeline import METHODS, preferred_method, sketch, sparsify, spectral_error

__all__ = [
    "METHODS",
    "Cloud",
    "preferred_method",
    "sketch",
    "sparsify",
    "spectral_error",
]
