"""A scatter plot whose markers suit the number of points, and whose colours suit their values."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D

from ..utils.typing import Array

# The limits on a marker's area, in square points.
_MARKER_AREAS = (2.0, 25.0)
# The entries of a column of the legend, beyond which its font is small, and the most that fit.
_SHORT_LEGEND, _LEGEND_ROWS = 12, 20
# Beyond this many markers or lines, a vector file is large and slow to show.
RASTER_FROM = 5000
# The clearest colours of `palette`, and all of them. More classes share colours, and get no legend.
N_COLORS, _ALL_COLORS = 20, 40


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def class_codes(values: Array) -> tuple[Array, Array]:
    """The distinct values, and the position of each value among them."""
    # Objects such as None beside names cannot be sorted as they are.
    keys = values.astype(str) if values.dtype == object else values
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    return values[firsts], codes


def name_of(label: Any, names: Any) -> str:
    """The name that the user has given to a cluster, or else its label."""
    try:
        return str(label if names is None else names[label])
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(f"names has no entry for the cluster {label}.") from error


def scatter(
    ax: Axes, points: Array, values: Array | None, ink: float, **kwargs: Any
) -> PathCollection:
    """Draw points that share an area `ink`, with a colour bar for floats or else a legend."""
    style: dict[str, Any] = {
        "s": np.clip(ink / len(points), *_MARKER_AREAS),
        "linewidth": 0,
        "rasterized": len(points) > RASTER_FROM,
        "zorder": 2,
    } | normalize_kwargs(kwargs, PathCollection)
    x, y = points.T
    if values is None or style.keys() & {"c", "color", "facecolor"}:
        return ax.scatter(x, y, **style)
    if values.shape != x.shape:
        raise ValueError(f"The colours have shape {values.shape}. Give one value for each row.")
    if values.dtype.kind == "f":
        markers = ax.scatter(x, y, c=values, **style)
        ax.figure.colorbar(markers, ax=ax)
        return markers
    classes, codes = class_codes(values)
    style = {"cmap": palette(len(classes)), "vmin": -0.5, "vmax": len(classes) - 0.5, **style}
    markers = ax.scatter(x, y, c=codes, **style)
    if len(classes) <= _ALL_COLORS:
        colors = markers.to_rgba(np.arange(len(classes)))
        dots = [Line2D([], [], marker="o", linestyle="", color=color) for color in colors]
        legend = ax.legend(
            dots,
            [" "] * len(classes),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            handletextpad=0,
            ncols=-(-len(classes) // _LEGEND_ROWS),
            columnspacing=0.5,
            **({} if len(classes) <= _SHORT_LEGEND else {"fontsize": "small", "labelspacing": 0.2}),
        )
        # Matplotlib would typeset a name between dollars, and leave out one that starts with "_".
        for text, name in zip(legend.get_texts(), classes):
            text.set(text=str(name), parse_math=False)
    return markers


def palette(count: int) -> ListedColormap:
    """Ten strong colours, their ten pale twins, twenty muted ones, and round again."""
    clear = colormaps["tab20"](np.r_[0:N_COLORS:2, 1:N_COLORS:2])
    muted = colormaps["tab20b"](np.arange(N_COLORS).reshape(5, 4).T.ravel())
    return ListedColormap(np.vstack([clear, muted])[np.arange(count) % _ALL_COLORS])
