"""The span of a matrix's leading right singular vectors, by a few steps of subspace iteration.

scikit-learn's `randomized_range_finder` needs the matrix itself. Callers here centre and weight
theirs implicitly, share its products between threads, or start from some of its rows.

References
----------
N. Halko, P.-G. Martinsson and J. A. Tropp, "Finding structure with randomness", 2011.
"""

import scipy.linalg

from ...utils.typing import Array
from .cg import Operator


def leading_axes(
    forward: Operator, transposed: Operator, scores: Array, steps: int
) -> tuple[Array, Array]:
    """Orthonormal axes V, (n_columns, width), and A V, from a start of the shape of A V.

    `forward` and `transposed` multiply by A and by its transpose.
    """
    for _ in range(steps):
        axes = scipy.linalg.qr(transposed(scores), mode="economic", check_finite=False)[0]
        scores = forward(axes)
    return axes, scores
