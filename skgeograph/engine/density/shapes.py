"""The six kernels of scikit-learn's densities, as functions of the distance r in bandwidths."""

import math

import numpy as np
from scipy.integrate import quad

from ...kernels import Exponential, Gaussian, Kernel
from ...utils.typing import Array

# Compiled loops know a shape by its place here. Those after the first two vanish from r = 1.
SHAPES = ("gaussian", "exponential", "tophat", "epanechnikov", "linear", "cosine")


def unbounded_kernel(shape: str, bandwidth: float) -> Kernel | None:
    """The engine's kernel of this shape, or None if the shape has bounded support."""
    if shape == "gaussian":
        return Gaussian(0.5 / bandwidth**2)
    return Exponential(1 / bandwidth) if shape == "exponential" else None


def log_profile(shape: str, z: Array) -> Array:
    """The logarithm of the kernel, which is one at its centre, at z = r²."""
    if shape == "gaussian":
        return -0.5 * z
    if shape == "exponential":
        return -np.sqrt(z)
    inside = z < 1
    z = np.minimum(z, 1)
    if shape == "tophat":
        return np.where(inside, 0.0, -np.inf)
    if shape == "cosine":
        values = np.cos(np.pi / 2 * np.sqrt(z))
    else:
        values = 1 - (z if shape == "epanechnikov" else np.sqrt(z))
    return np.log(values, out=np.full_like(z, -np.inf), where=inside & (values > 0))


def log_volume(shape: str, d: int) -> float:
    """The logarithm of the kernel's integral in d dimensions."""
    sphere = math.log(2) + d / 2 * math.log(math.pi) - math.lgamma(d / 2)
    return sphere + _log_moment(shape, d)


def mean_square(shape: str, d: int) -> float:
    """The mean of r² under the kernel in d dimensions."""
    return math.exp(_log_moment(shape, d + 2) - _log_moment(shape, d))


def _log_moment(shape: str, d: int) -> float:
    """The logarithm of the integral of ``f(r) r ** (d - 1)`` over r."""
    if shape == "gaussian":
        return (d / 2 - 1) * math.log(2) + math.lgamma(d / 2)
    if shape == "exponential":
        return math.lgamma(d)
    if shape == "cosine":  # By parts, and in t = -(d + 1) log r, the integrand is smooth for any d.

        def integrand(t: float) -> float:
            return math.sin(math.pi / 2 * math.exp(-t / (d + 1))) * math.exp(-t)

        return math.log(math.pi / 2 * quad(integrand, 0, math.inf)[0] / (d * (d + 1)))
    return -math.log({"tophat": d, "epanechnikov": d * (d + 2) / 2, "linear": d * (d + 1)}[shape])


def draw_offsets(shape: str, n: int, d: int, rng: np.random.Generator) -> Array:
    """n points from the kernel's own density."""
    normal = rng.standard_normal((n, d))
    if shape == "gaussian":
        return normal
    return normal * (_draw_radii(shape, n, d, rng) / np.linalg.norm(normal, axis=1))[:, None]


def _draw_radii(shape: str, n: int, d: int, rng: np.random.Generator) -> Array:
    if shape == "exponential":
        return rng.gamma(d, size=n)
    if shape in ("tophat", "linear"):
        return rng.beta(d, 1 if shape == "tophat" else 2, n)
    radii = np.sqrt(rng.beta(d / 2, 2, n))
    if shape == "cosine":  # By rejection from Epanechnikov's kernel, which lies just above it.
        rejected = np.flatnonzero(rng.random(n) * (1 - radii**2) > np.cos(np.pi / 2 * radii))
        if len(rejected):
            radii[rejected] = _draw_radii(shape, len(rejected), d, rng)
    return radii
