"""Great-circle distances, through Euclidean searches among points on the unit sphere.

A chord grows with its arc, so both give the same neighbours.
"""

import numpy as np

from ...utils.typing import Array

# A pole or a full turn may exceed its bound by the rounding of float32.
_ROUNDING = 1e-6


def on_sphere(X: Array) -> Array:
    """The unit vectors of rows that hold a latitude and a longitude, in radians."""
    if X.shape[1] != 2:
        raise ValueError(
            f"metric='haversine' needs two columns, latitude and longitude, but X has {X.shape[1]}."
        )
    latitudes, longitudes = X.T.astype(np.float64)
    largest = np.abs(X).max(axis=0, initial=0)
    if largest[0] > np.pi / 2 + _ROUNDING or largest[1] > 2 * np.pi + _ROUNDING:
        raise ValueError(
            "metric='haversine' needs latitude and then longitude, in radians, but the columns of "
            f"X reach {largest[0]:.4g} and {largest[1]:.4g}. Convert degrees with np.radians(X)."
        )
    radii = np.cos(latitudes)
    return np.column_stack(
        [radii * np.cos(longitudes), radii * np.sin(longitudes), np.sin(latitudes)]
    )


def squared_arcs(squared_chords: Array) -> Array:
    """Squared distances along the unit sphere, from those through it."""
    return np.square(2 * np.arcsin(np.minimum(np.sqrt(squared_chords) / 2, 1)))
