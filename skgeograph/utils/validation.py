"""Checks of parameters and points, shared by the kernels, the engine and the estimators."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array, check_random_state

from .typing import Points, Sparse


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    include_low: bool = False,
) -> float:
    """`value` as a float, if it is a finite number between `low` and `high`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and (low < value < high or (include_low and value == low)):
        return float(value)
    interval = f"{'[' if include_low else '('}{low:g}, {high:g})"
    raise ValueError(f"{name}={value!r} must be a finite number in {interval}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, if it is an integer of at least `least`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name}={value!r} must be an integer of at least {least}.")


def check_flag(name: str, value: Any) -> bool:
    """`value`, if it is a bool."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} must be True or False.")
    return bool(value)


def check_option(name: str, value: Any, options: Collection[str]) -> str:
    """`value`, if it is one of `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(f"{name}={value!r} must be one of {', '.join(map(repr, options))}.")


def as_generator(random_state: Any) -> np.random.Generator:
    """A generator from None, a seed, a RandomState or a Generator.

    As in scikit-learn, None draws from NumPy's global state, which `np.random.seed` sets.
    """
    if random_state is None or random_state is np.random:
        random_state = check_random_state(None)
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state={random_state!r} must be None, a non-negative integer, a RandomState "
            "or a Generator."
        ) from None


def compact_csr(matrix: Any) -> Sparse:
    """A float64 csr_array with sorted, unique, int32 (where they fit) indices and no zeros."""
    result = sp.csr_array(matrix, dtype=np.float64, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    if max(result.nnz, *result.shape) < 2**31:
        result.indices = result.indices.astype(np.int32, copy=False)
        result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def check_points(X: Any, name: str = "X") -> Points:
    """Finite points as a C-contiguous float64 array or a csr_array. Never write to them."""
    X = check_array(X, accept_sparse="csr", dtype=np.float64, order="C", input_name=name)
    return compact_csr(X) if sp.issparse(X) else X


def refuse_negative(W: Points, name: str) -> None:
    """Refuse given weights that are below zero."""
    if W.min() < 0:
        raise ValueError(
            f"Negative values in data: {name} has negative weights, and a graph Laplacian needs "
            "weights of at least zero. Clip them, or pass similarities instead of distances."
        )


def check_weights_matrix(W: Points, name: str) -> Points:
    """A square matrix of finite weights of at least zero, as a copy with a zero diagonal."""
    W = check_points(W, name)
    if W.shape[0] != W.shape[1]:
        raise ValueError(f"{name} has shape {W.shape}, but a matrix of weights must be square.")
    refuse_negative(W, name)
    if sp.issparse(W):
        diagonal = W.diagonal()
        return compact_csr(W - sp.diags_array(diagonal) if diagonal.any() else W)
    return W - np.diag(np.diag(W))
