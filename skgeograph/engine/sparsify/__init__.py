"""Sparse graphs whose Laplacians are close to that of a complete kernel graph."""

from .cloud import Cloud
from .pipeline import METHODS, preferred_method, sketch, sparsify, spectral_error
from .resistance import resistances

__all__ = [
    "METHODS",
    "Cloud",
    "preferred_method",
    "resistances",
    "sketch",
    "sparsify",
    "spectral_error",
]
