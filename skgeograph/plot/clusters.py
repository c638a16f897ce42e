"""A map of any clustering. It is laid out on a sample that holds rows of every cluster."""

from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..graph.networks import is_network
from ..utils.typing import Array
from ..utils.validation import check_count, check_option
from ._layout import PAIRWISE, estimator_layout, matrix_layout, row_layout
from ._points import N_COLORS, axes_or_new, class_codes, name_of, palette, scatter
from ._sample import Sample, sample_classes

# Square points that all markers together cover.
_INK = 30_000
# The same for the crosses, and the limits on the area of one.
_CROSS_INK, _CROSS_AREAS = 1500, (5.0, 16.0)
# More names than this would hide the map, so only the largest clusters get one.
_MAX_NAMES = 300
# The sizes of the font, in points, for few names and for many.
_LARGE_FONT, _SMALL_FONT = 11.0, 6.0
# Between those, each character has this many squares of the font's size to itself.
_ROOM_PER_CHARACTER = 7
# Each cluster's colour differs from those of so many clusters beside it.
_UNLIKE_NEIGHBORS = 12
_BESIDE = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])


class ClusterDisplay:
    """A map of a clustering, with each cluster's name on it.

    :meth:`from_estimator` or :meth:`from_predictions` makes and draws one. Rows that lie in a
    plane keep their shape. Others, and the nodes of a network, are laid out by t-SNE, which shows
    what is adjacent, but neither sizes nor long distances.

    Parameters
    ----------
    positions : array-like of shape (n_points, 2)
        Where the points go.
    labels : array-like of shape (n_points,)
        Their clusters. -1 marks noise.
    values : array-like of shape (n_points,), default=None
        What colours the points: floats on a scale, anything else as classes. None uses `labels`.
    outliers : array-like of bool of shape (n_points,), default=None
        Further points to mark as outliers.
    names : mapping or sequence, default=None
        The name of each cluster, as ``names[label]``. None uses the labels themselves. Of more
        than 300 clusters, the 300 with the most points are named.
    rows : array-like of shape (n_points,), default=None
        The number of the row of X that each point is. It is kept for you, and not drawn.
    title : str, default=None
        The title of the axes.

    Attributes
    ----------
    scatter_ : matplotlib.collections.PathCollection
        The markers.
    outliers_ : matplotlib.collections.PathCollection or None
        The crosses on the outliers, if there are any.
    texts_ : list of matplotlib.text.Text
        The names.
    ax_ : matplotlib.axes.Axes
        The axes.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skgeograph import SparsifiedSpectralClustering
    >>> from skgeograph.plot import ClusterDisplay
    >>> X = load_iris().data
    >>> model = SparsifiedSpectralClustering(3, random_state=0).fit(X)
    >>> display = ClusterDisplay.from_estimator(model, X)
    >>> display.positions.shape, len(display.texts_)
    ((150, 2), 3)
    """

    def __init__(
        self,
        positions: Any,
        labels: Any,
        *,
        values: Any = None,
        outliers: Any = None,
        names: Any = None,
        rows: Any = None,
        title: str | None = None,
    ) -> None:
        self.positions = positions
        self.labels = labels
        self.values = values
        self.outliers = outliers
        self.names = names
        self.rows = rows
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        color_by: str = "auto",
        names: Any = None,
        positions: Any = None,
        max_points: int = 3000,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the clusters that a fitted estimator gives to rows.

        Parameters
        ----------
        estimator : estimator
            Any fitted estimator with ``predict`` or ``labels_``, or a pipeline that ends in one.
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The training rows, or new ones if the estimator has ``predict``. The square training
            matrix if that was precomputed.
        y : array-like of shape (n_samples,), default=None
            Your own labels or values, to colour the points by.
        color_by : {"auto", "confidence"}, default="auto"
            "auto" colours by `y` if it is given, and else by cluster. "confidence" colours by the
            largest probability in ``predict_proba``.
        names : mapping or sequence, default=None
            The name of each cluster, as ``names[label]``.
        positions : array-like of shape (n_samples, 2), default=None
            Where the rows go. None lays them out.
        max_points : int, default=3000
            Of more rows than this, a sample is drawn, in which small clusters are overrepresented.
            It has at least one row of each cluster; for a Dask array, of each cluster that occurs
            among 200,000 random rows.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.scatter``.

        Returns
        -------
        ClusterDisplay
            The display, drawn.
        """
        model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
        check_is_fitted(model)
        by_confidence = check_option("color_by", color_by, ["auto", "confidence"]) == "confidence"
        if by_confidence and (y is not None or not hasattr(model, "predict_proba")):
            raise ValueError(
                "color_by='confidence' needs y=None, and an estimator's predict_proba."
            )
        sample, labels, outliers = sample_classes(estimator, model, X, max_points, y, positions)
        values = None if y is None else sample.of(y, "y")
        if by_confidence:
            values = np.asarray(model.predict_proba(sample.inputs(estimator))).max(axis=1)
        if positions is None:
            places = estimator_layout(estimator, model, sample, class_codes(labels)[1])
        else:
            places = sample.of(positions, "positions")
        display = cls(
            places,
            labels,
            values=values,
            outliers=outliers,
            names=names,
            rows=sample.rows,
            title=sample.caption,
        ).plot(ax, **kwargs)
        if by_confidence and display.scatter_.colorbar is not None:
            display.scatter_.colorbar.set_label("Confidence")
        return display

    @classmethod
    def from_predictions(
        cls,
        X: Any,
        labels: Any,
        y: Any = None,
        *,
        metric: Any = "euclidean",
        names: Any = None,
        max_points: int = 3000,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw given clusters of rows, or of the nodes of a network.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The rows, or a square matrix as `metric` says.
        labels : array-like of shape (n_samples,)
            Their clusters. -1 marks noise.
        y : array-like of shape (n_samples,), default=None
            Your own labels or values, to colour the points by.
        metric : str or callable, default="euclidean"
            A metric of scikit-learn's ``NearestNeighbors``, or "gower"; "precomputed" if X holds
            distances; or "affinity" if it holds the weights of a network's edges.
        names : mapping or sequence, default=None
            The name of each cluster, as ``names[label]``.
        max_points : int, default=3000
            Of more rows than this, a sample is drawn, with at least one row of each cluster.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.scatter``.

        Returns
        -------
        ClusterDisplay
            The display, drawn.
        """
        sample = Sample(X, None, labels, y)
        labels = sample.of(labels, "labels")
        codes = class_codes(labels)[1]
        kept = sample.thin(codes, check_count("max_points", max_points, 2))
        if is_network(X) and metric != "precomputed":
            metric = "affinity"
        if metric in PAIRWISE:
            places = matrix_layout(sample.all_inputs(None), sample.rows, metric, codes[kept])
        else:
            places = row_layout(sample.inputs(None), codes[kept], metric)
        values = None if y is None else sample.of(y, "y")
        display = cls(
            places, labels[kept], values=values, names=names, rows=sample.rows, title=sample.caption
        )
        return display.plot(ax, **kwargs)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Self:
        """Draw the map.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.scatter``.

        Returns
        -------
        ClusterDisplay
            This display.
        """
        positions, labels = np.asarray(self.positions, np.float64), np.asarray(self.labels)
        if labels.ndim != 1 or positions.shape != (len(labels), 2):
            raise ValueError(
                f"positions has shape {positions.shape} and labels {labels.shape}, not "
                "(n_points, 2) and (n_points,)."
            )
        classes, codes = class_codes(labels)
        unassigned = labels == -1
        crossed = unassigned | (False if self.outliers is None else np.asarray(self.outliers, bool))
        members = {
            code: positions[codes == code] for code in np.unique(codes[~unassigned]).tolist()
        }
        largest = sorted(members, key=lambda code: -len(members[code]))[:_MAX_NAMES]
        names = {code: name_of(classes[code], self.names) for code in largest}

        self.ax_ = ax = axes_or_new(ax, (9, 7.5) if len(members) > N_COLORS else None)
        self.figure_ = ax.figure
        if self.values is None and not kwargs.keys() & {"c", "color", "facecolor", "facecolors"}:
            colors = _unlike_colors(members, len(classes))
            kwargs = {"c": codes, "cmap": colors, "vmin": -0.5, "vmax": len(classes) - 0.5} | kwargs
        values = None if self.values is None else np.asarray(self.values)
        self.scatter_ = scatter(ax, positions, values, _INK, **kwargs)
        self.outliers_ = None
        if crossed.any():
            # Many crosses are small and pale, or they would hide the clusters.
            area = float(np.clip(_CROSS_INK / crossed.sum(), *_CROSS_AREAS))
            shade = str(0.55 * (1 - area / _CROSS_AREAS[1]))
            x, y = positions[crossed].T
            self.outliers_ = ax.scatter(x, y, area, shade, marker="x", linewidth=0.6, zorder=3)
            ax.set_xlabel("Crosses mark noise" if unassigned.any() else "Crosses mark outliers")
        self.texts_ = _write_names(ax, names, members, np.ptp(positions, axis=0))
        ax.set(xticks=[], yticks=[], xmargin=0.07, ymargin=0.07)
        if self.title is not None:
            ax.set_title(self.title, parse_math=False)
        return self


def _unlike_colors(members: dict[int, Array], count: int) -> ListedColormap:
    """A colour for each of `count` labels, grey without members. Adjacent clusters differ."""
    codes, chosen = list(members), np.arange(len(members))
    if len(codes) > N_COLORS:
        centres = np.array([np.median(points, axis=0) for points in members.values()])
        beside = NearestNeighbors(n_neighbors=_UNLIKE_NEIGHBORS).fit(centres).kneighbors()[1]
        for own, others in enumerate(beside):
            candidates = (own + np.arange(N_COLORS)) % N_COLORS
            chosen[own] = candidates[~np.isin(candidates, chosen[others])][0]
    colors = np.tile([0.8, 0.8, 0.8, 1.0], (count, 1))
    colors[codes] = palette(N_COLORS)(chosen)
    return ListedColormap(colors)


def _write_names(
    ax: Axes, names: dict[int, str], members: dict[int, Array], extent: Array
) -> list[Text]:
    """Write each name on the most central point of its cluster that no other name covers.

    A cluster so tight that its name would hide it gets the name beside it.
    """
    axes_points = np.multiply(ax.get_position().size, ax.figure.bbox.size) * 72 / ax.figure.dpi
    characters = max(sum(map(len, names.values())), 1)
    font = np.sqrt(axes_points.prod() / characters / _ROOM_PER_CHARACTER)
    font = float(np.clip(font, _SMALL_FONT, _LARGE_FONT))
    to_points = axes_points / np.where(extent > 0, extent, 1)
    centres, halves, texts = np.empty((0, 2)), np.empty((0, 2)), {}
    # Small clusters have the least choice of places, so they choose first.
    for code, name in reversed(names.items()):
        points, lines = members[code] * to_points, name.split("\n")
        half = font * np.array([0.35 * max(map(len, lines)), 0.55 * len(lines)])
        centre, places = np.median(points, axis=0), points
        if np.median(np.linalg.norm(points - centre, axis=1)) < font / 2:
            places = centre + _BESIDE * (half + font / 3)
        overlaps = np.maximum(halves + half - np.abs(places[:, None] - centres), 0).prod(axis=2)
        off_centre = np.linalg.norm(places - centre, axis=1).round(3)
        best = places[np.lexsort([off_centre, overlaps.sum(axis=1)])[0]]
        centres, halves = np.vstack([centres, best]), np.vstack([halves, half])
        x, y = best / to_points
        halo = [withStroke(linewidth=font / 4, foreground="white")]
        texts[code] = ax.text(
            x, y, name, size=font, weight="bold", ha="center", va="center", path_effects=halo
        )
        texts[code].set(zorder=4, in_layout=False, parse_math=False)
    return [texts[code] for code in sorted(texts)]
