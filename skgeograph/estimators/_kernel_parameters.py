"""Checks that the estimators on the complete kernel matrix share."""

from typing import Any

import numpy as np

from ..graph.blocks.arrays import is_dask
from ..kernels import Matern
from ..utils.caller import warn_caller


def has_feature_lengths(kernel: Any) -> bool:
    """Whether the kernel tells the columns of X apart."""
    return isinstance(kernel, Matern) and np.size(kernel.length_scale) > 1


def refuse_dask(estimator: Any, *inputs: Any) -> None:
    """Refuse Dask collections, before anything of them is computed."""
    if any(map(is_dask, inputs)):
        raise ValueError(
            f"{type(estimator).__name__} keeps all of its rows in memory, and does not fit Dask "
            "collections. Call .compute() on them, or on a sample. The fitted model does answer "
            "for a Dask array, block by block."
        )


def warn_of_unused(kernel: Any, gamma: float | None, degree: Any, coef0: Any) -> None:
    """Warn of each parameter that was changed from its default and can have no effect."""
    name = kernel if isinstance(kernel, str) else None
    if gamma is not None and name in ("linear", "cosine", "precomputed"):
        warn_caller(
            f"gamma={gamma!r} has no effect with kernel={kernel!r}. It applies to kernel='rbf' "
            "and 'poly'. Leave gamma=None."
        )
    for parameter, value, default in (("degree", degree, 3), ("coef0", coef0, 1)):
        if name != "poly" and not np.array_equal(value, default):
            warn_caller(
                f"{parameter}={value!r} has no effect with kernel={kernel!r}. It applies to "
                f"kernel='poly'. Leave {parameter}={default}."
            )
