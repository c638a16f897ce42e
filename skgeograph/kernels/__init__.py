"""Kernels: small objects that give a formula and the facts that the planner needs."""

from ._base import Facts, Kernel
from ._inner import AbsInnerProduct, Cosine, Linear, NeuralTangent, Polynomial
from ._local import LocallyScaled
from ._matern import Matern
from ._radial import (
    Exponential,
    Gaussian,
    Log,
    PiecewiseExponential,
    Power,
    Radial,
    RadialPolynomial,
    Student,
    Threshold,
)

__all__ = [
    "AbsInnerProduct",
    "Cosine",
    "Exponential",
    "Facts",
    "Gaussian",
    "Kernel",
    "Linear",
    "LocallyScaled",
    "Log",
    "Matern",
    "NeuralTangent",
    "PiecewiseExponential",
    "Polynomial",
    "Power",
    "Radial",
    "RadialPolynomial",
    "Student",
    "Threshold",
]
