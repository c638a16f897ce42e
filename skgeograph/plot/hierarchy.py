"""Nested clusterings as an icicle plot: a bar for each level, cut into its clusters."""

from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.text import Text
from matplotlib.ticker import StrMethodFormatter

from ..estimators.clustering import SparsifiedSpectralClustering
from ..utils.typing import Array
from ..utils.validation import check_count
from ._points import axes_or_new, name_of, palette
from ._sample import final_step

_BAR_HEIGHT = 0.8
# The opacity of the levels that were not chosen.
_FADED = 0.45
# A cluster's size is written in it if it has this fraction of the width for each character.
_WIDTH_PER_CHARACTER = 0.02


class HierarchyDisplay:
    """The levels of a hierarchy, the sizes of their clusters, and the level that was chosen.

    Each level is a bar, from the coarsest at the top to the finest. A cluster is as wide as it
    has rows, and lies under the cluster that holds it. :meth:`from_estimator` makes and draws one.

    Parameters
    ----------
    hierarchy : array-like of shape (n_levels, n_samples)
        Nested clusterings, from fine to coarse. Rows of label -1 are noise, and are left out.
    chosen : int, default=None
        The row of `hierarchy` to highlight. The finer levels take the colours of its clusters.
    names : mapping or sequence, default=None
        The name of each cluster of the chosen level, as ``names[label]``.

    Attributes
    ----------
    sizes_ : list of ndarray
        For each level from the finest, the sizes of its clusters from left to right.
    bars_ : list of matplotlib.collections.PolyCollection
        For each level from the finest, its clusters.
    texts_ : list of matplotlib.text.Text
        The names, from left to right.
    ax_ : matplotlib.axes.Axes
        The axes.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from skgeograph.plot import HierarchyDisplay
    >>> display = HierarchyDisplay([[0, 1, 1, 2], [0, 0, 0, 1]], chosen=1).plot()
    >>> [sizes.tolist() for sizes in display.sizes_]
    [[2, 1, 1], [3, 1]]
    """

    def __init__(self, hierarchy: Any, *, chosen: int | None = None, names: Any = None) -> None:
        self.hierarchy = hierarchy
        self.chosen = chosen
        self.names = names

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        *,
        names: Any = None,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the ``hierarchy_`` of a clustering, and highlight the level that is ``labels_``.

        Parameters
        ----------
        estimator : estimator
            A SparsifiedSpectralClustering that was fitted with ``n_clusters="auto"``, or a
            pipeline that ends in one. After a fit on a Dask array, the levels of all rows are
            computed and held in memory.
        X : None
            Ignored. It lets all displays be called alike.
        names : mapping or sequence, default=None
            The name of each cluster of the chosen level, as ``names[label]``.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``PolyCollection``.

        Returns
        -------
        HierarchyDisplay
            The display, drawn.
        """
        model = final_step(estimator, (SparsifiedSpectralClustering,), "hierarchy")
        try:
            hierarchy = np.asarray(model.hierarchy_)
        except AttributeError as error:
            raise ValueError(f"There is no hierarchy to draw. {error}") from error
        # Nested levels differ in their number of clusters.
        chosen = int(np.abs(hierarchy.max(axis=1) + 1 - model.n_clusters_).argmin())
        return cls(hierarchy, chosen=chosen, names=names).plot(ax, **kwargs)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Self:
        """Draw the levels.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``PolyCollection``.

        Returns
        -------
        HierarchyDisplay
            This display.
        """
        leaves, leaf_sizes, given = _ordered_leaves(np.asarray(self.hierarchy))
        n_levels, edges = len(leaves), np.append(0, np.cumsum(leaf_sizes))
        if self.chosen is not None and check_count("chosen", self.chosen, 0) >= n_levels:
            raise ValueError(f"chosen={self.chosen!r} must be below the {n_levels} levels.")
        named = n_levels - 1 if self.chosen is None else self.chosen
        owners = leaves[named]
        leaf_colors = palette(owners.max() + 1)(owners)

        self.ax_ = ax = axes_or_new(ax, (8, (1.3 if self.names is None else 2.5) + 0.55 * n_levels))
        self.figure_ = ax.figure
        self.sizes_, self.bars_, names = [], [], []
        for height, labels in enumerate(leaves):
            firsts = np.flatnonzero(np.diff(labels, prepend=-1))
            bounds, colors = np.append(edges[firsts], edges[-1]), leaf_colors[firsts]
            if self.chosen is not None and height > self.chosen:
                colors[:, :3] = 0.6
            if self.chosen not in (None, height):
                colors[:, 3] = _FADED
            self.bars_.append(_draw_level(ax, bounds, height, colors, kwargs))
            self.sizes_.append(np.diff(bounds))
            name = f"{len(firsts):,} cluster{'s' * (len(firsts) > 1)}"
            names.append(f"{name}\n(chosen)" if height == self.chosen else name)
        self.texts_ = []
        if self.names is not None:
            firsts = np.flatnonzero(np.diff(owners, prepend=-1))
            titles = [name_of(label, self.names) for label in given[named, firsts]]
            self.texts_ = _write_names(ax, titles, np.append(edges[firsts], edges[-1]))
        ax.set(xlim=(0, edges[-1]), ylim=(-0.5, n_levels - 0.5), xlabel="Rows")
        ax.set_yticks(range(n_levels), names)
        ax.tick_params(axis="y", length=0)
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.spines[["left", "right", "top"]].set_visible(False)
        if self.chosen is not None:
            ax.get_yticklabels()[self.chosen].set_fontweight("bold")
        return self


def _ordered_leaves(hierarchy: Array) -> tuple[Array, Array, Array]:
    """The finest clusters from left to right: their codes by level, sizes, and labels by level."""
    if hierarchy.ndim != 2 or not hierarchy.size:
        raise ValueError(f"hierarchy has shape {hierarchy.shape}, not (n_levels, n_samples).")
    hierarchy = hierarchy[:, (hierarchy != -1).all(axis=0)]
    _, firsts, of_row, sizes = np.unique(hierarchy[0], True, True, True)
    leaves = np.array([np.unique(level[firsts], return_inverse=True)[1] for level in hierarchy])
    nested = all(np.array_equal(level[firsts][of_row], level) for level in hierarchy)
    for fine, coarse in zip(leaves, leaves[1:]):
        nested &= np.unique([fine, coarse], axis=1).shape[1] == fine.max() + 1
    if not nested:
        raise ValueError("hierarchy must hold nested clusterings, from fine to coarse.")
    # The last key counts most: coarse levels before fine ones, and large clusters before small.
    keys = [key for level in leaves for key in (level, -np.bincount(level, sizes)[level])]
    order = np.lexsort(keys)
    return leaves[:, order], sizes[order], hierarchy[:, firsts[order]]


def _write_names(ax: Axes, names: list[str], bounds: Array) -> list[Text]:
    """Write each name above its cluster, unless it would cover that of the cluster before."""
    texts, last = [], -np.inf
    for name, centre in zip(names, (bounds[1:] + bounds[:-1]) / 2):
        if centre - last >= _WIDTH_PER_CHARACTER * bounds[-1]:
            place = {"transform": ax.get_xaxis_transform(), "rotation_mode": "anchor"}
            style = {"size": 8, "rotation": 60, "va": "center", "parse_math": False}
            texts.append(ax.text(centre, 1.01, name.replace("\n", " "), **place, **style))  # type: ignore[arg-type]
            last = centre
    return texts


def _draw_level(
    ax: Axes, bounds: Array, height: int, colors: Array, style: dict[str, Any]
) -> PolyCollection:
    low, high = height - _BAR_HEIGHT / 2, height + _BAR_HEIGHT / 2
    spans = list(zip(bounds, bounds[1:]))
    boxes = [[(left, low), (left, high), (right, high), (right, low)] for left, right in spans]
    # White lines between very many clusters would hide them.
    bar = PolyCollection(
        boxes, facecolors=colors, edgecolors="white", linewidths=min(1.0, 60 / len(boxes))
    )
    bar.set(**style)
    ax.add_collection(bar)
    for left, right in spans:
        size = f"{right - left:,}"
        if right - left >= _WIDTH_PER_CHARACTER * len(size) * bounds[-1]:
            ax.text((left + right) / 2, height, size, size=8, ha="center", va="center")
    return bar
