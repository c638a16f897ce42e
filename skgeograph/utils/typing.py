"""Type names that the whole package shares."""

from typing import Any, TypeAlias

import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

# A dense array or a scipy.sparse.csr_array with one point a row. SciPy ships no type stubs.
Points: TypeAlias = Any

# A scipy.sparse.csr_array.
Sparse: TypeAlias = Any

# A square matrix of edge weights, dense or a csr_array.
Weights: TypeAlias = Any
