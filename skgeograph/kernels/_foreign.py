"""Advice for those who pass a kernel object of scikit-learn's Gaussian processes."""

from typing import Any

import numpy as np


def refuse_foreign(kernel: Any) -> None:
    """Raise a ValueError that names our counterpart, if the kernel is one of scikit-learn's."""
    modules = (base.__module__ for base in type(kernel).__mro__)
    if "sklearn.gaussian_process.kernels" not in modules:
        return
    problem = f"kernel={kernel!r} is one of scikit-learn's kernels, which the engine cannot read."
    if (same := _counterpart(kernel)) is not None:
        raise ValueError(f"{problem} The same kernel is skgeograph.kernels.{same}.")
    if (main := _main_term(kernel)) is not None:
        raise ValueError(
            f"{problem} Pass its main term alone, as skgeograph.kernels.{main}. In "
            "KernelRidgeApprox, alpha is the noise level over the constant factor."
        )
    raise ValueError(
        f"{problem} If it depends on distance alone, write it as a function f of squared "
        "distances, and pass skgeograph.kernels.Radial(f)."
    )


def _counterpart(kernel: Any) -> str | None:
    """The call that builds the same kernel here."""
    name = type(kernel).__name__
    if name in ("RBF", "Matern"):
        nu = float(getattr(kernel, "nu", np.inf))
        smoothness = "float('inf')" if nu == np.inf else nu
        return f"Matern({np.asarray(kernel.length_scale, float).tolist()}, nu={smoothness})"
    if name == "RationalQuadratic":
        gamma = float(0.5 / kernel.alpha / kernel.length_scale**2)
        return f"Student(gamma={gamma}, power={float(kernel.alpha)})"
    if name == "DotProduct":
        return f"Polynomial(degree=1, gamma=1.0, coef0={float(kernel.sigma_0**2)})"
    return None


def _main_term(kernel: Any) -> str | None:
    """The counterpart of the one term that is neither a constant nor noise, if there is one."""
    if type(kernel).__name__ not in ("Sum", "Product"):
        return _counterpart(kernel)
    trivial = ("ConstantKernel", "WhiteKernel")
    terms = [term for term in (kernel.k1, kernel.k2) if type(term).__name__ not in trivial]
    return _main_term(terms[0]) if len(terms) == 1 else None
