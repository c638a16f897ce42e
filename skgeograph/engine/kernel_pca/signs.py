"""The rule that fixes the sign of each component, and the padding to a requested count."""

import numpy as np

from ...utils.typing import Array, Points
from ..regression.expansion import Expansion
from .base import Components

# Scores within this fraction of a component's extreme compete to fix its sign.
_NEAR_EXTREME = 0.9
# Candidates come from rough scores, so they reach lower, and are told apart in steps of this ratio.
_CANDIDATE_EXTREME = 0.8
_CANDIDATE_STEP = 1.004


def sign_keys(X: Points) -> Array:
    """An order of the points that neither their order in X nor its units and origin affect."""
    return X @ np.sqrt(np.arange(2.0, X.shape[1] + 2))


def finished(found: Components, count: int, keys: Array) -> Components:
    """Exactly `count` components, with zeros for those that do not exist, and fixed signs."""
    n_found = min(count, len(found.values))
    signs = np.array([_sign(found.scores[:, j].copy(), keys) for j in range(n_found)])

    def resized(array: Array, factors: Array | float) -> Array:
        result = np.zeros((*array.shape[:-1], count))
        np.multiply(array[..., :n_found], factors, out=result[..., :n_found])
        return result

    points, coefficients, offset = found.expansion
    return Components(
        resized(found.values, 1),
        resized(found.errors, 1),
        Expansion(points, resized(coefficients, signs), resized(offset, signs)),
        resized(found.scores, signs),
        found.centre,
    )


def _sign(scores: Array, keys: Array) -> float:
    """The sign of the largest score, which scikit-learn too makes positive.

    Symmetric data have extremes of both signs that only noise tells apart, so among near ties the
    point with the least key decides.
    """
    sizes = np.abs(scores)
    rivals = np.flatnonzero(sizes >= _NEAR_EXTREME * sizes.max())
    return -1.0 if scores[rivals[keys[rivals].argmin()]] < 0 else 1.0


def sign_candidates(scores: Array, keys: Array) -> Array:
    """The few of these rows that can decide a sign, whatever other rows join them.

    A row can decide only if its score is near the extreme, and larger than that of every row with
    a smaller key.
    """
    chosen = [np.empty(0, np.intp)]
    for column in scores.T:
        sizes = np.abs(column)
        rivals = np.flatnonzero(sizes > _CANDIDATE_EXTREME * sizes.max(initial=0))
        rivals = rivals[np.argsort(keys[rivals])]
        levels = np.floor(np.log(sizes[rivals]) / np.log(_CANDIDATE_STEP))
        chosen.append(rivals[np.diff(np.maximum.accumulate(levels), prepend=-np.inf) > 0])
    return np.unique(np.concatenate(chosen))
