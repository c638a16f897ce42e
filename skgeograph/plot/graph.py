"""The edges of an estimator's graph. It is built on a sample of the rows."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..estimators.clustering import SparsifiedSpectralClustering
from ..estimators.embedding import SparsifiedSpectralEmbedding
from ..estimators.graph_transformer import KernelGraphTransformer
from ..estimators.inspection import fitted_metric, graph_among, validate_rows
from ..estimators.propagation import LaplacianLabelPropagation
from ..estimators.regression import LaplacianRegressor
from ..utils.typing import Array, Sparse
from ..utils.validation import check_count, check_weights_matrix
from ._layout import PAIRWISE, estimator_layout
from ._points import RASTER_FROM, axes_or_new, class_codes, scatter
from ._sample import Sample, final_step, sample_classes

_KINDS = (
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
    LaplacianLabelPropagation,
    LaplacianRegressor,
    KernelGraphTransformer,
)
# Square points that all markers together cover: few, so that the edges show between them.
_INK = 6000
# The strongest edges are this opaque, until all together are as long as so many diagonals.
_OPACITY, _DIAGONALS = 0.7, 150
# An edge beyond this fraction of the diagonal fades, or a few would hide all the others.
_LONG_EDGE = 0.03
_GREY = 0.25
# Fainter lines vanish when a picture is rounded to eight bits.
_LEAST_OPACITY = 0.01


class GraphDisplay:
    """Points and the edges between them.

    An edge is the darker, the larger its share of the total weight at its two ends. Long edges
    fade. An edge within a class has that class's colour, and one between classes is grey.
    :meth:`from_estimator` makes and draws one.

    Parameters
    ----------
    positions : array-like of shape (n_points, 2)
        Where the points go.
    affinity : array-like or sparse matrix of shape (n_points, n_points)
        Symmetric weights of at least zero. The diagonal is ignored.
    values : array-like of shape (n_points,), default=None
        What colours the points: floats on a scale, anything else as classes.
    title : str, default=None
        The title of the axes.

    Attributes
    ----------
    lines_ : matplotlib.collections.LineCollection
        The edges.
    scatter_ : matplotlib.collections.PathCollection
        The markers.
    ax_ : matplotlib.axes.Axes
        The axes.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from skgeograph import SparsifiedSpectralClustering
    >>> from skgeograph.plot import GraphDisplay
    >>> X, _ = make_moons(500, noise=0.06, random_state=0)
    >>> model = SparsifiedSpectralClustering(2, random_state=0).fit(X)
    >>> GraphDisplay.from_estimator(model, X).affinity.shape
    (500, 500)
    """

    def __init__(
        self, positions: Any, affinity: Any, *, values: Any = None, title: str | None = None
    ) -> None:
        self.positions = positions
        self.affinity = affinity
        self.values = values
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        positions: Any = None,
        max_points: int = 3000,
        max_edges: int = 30_000,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the sparse graph that a fitted estimator's ``kernel_`` gives on rows.

        The graph is built on the rows that are drawn, each counted once. On a sample, a locally
        scaled kernel therefore has longer edges than it had in the fit.

        Parameters
        ----------
        estimator : estimator
            Any fitted estimator of this package but KernelPCAApprox, or a pipeline that ends
            in one.
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            Training rows or new ones; the training matrix if ``kernel="precomputed"``.
        y : array-like of shape (n_samples,), default=None
            What colours the points. None uses the estimator's predictions, if it makes any.
        positions : array-like of shape (n_samples, 2), default=None
            Where the rows go, such as an embedding. None lays them out as
            :class:`ClusterDisplay` does.
        max_points : int, default=3000
            Of more rows than this, a sample is drawn: that of :class:`ClusterDisplay`, if the
            estimator gives classes or clusters.
        max_edges : int, default=30000
            Of more edges than this, the darkest are drawn.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.scatter``.

        Returns
        -------
        GraphDisplay
            The display, drawn.
        """
        model = final_step(estimator, _KINDS, "graph")
        values = groups = None
        if _gives_classes(model):
            sample, labels, _ = sample_classes(estimator, model, X, max_points, y, positions)
            values = labels.astype(object) if labels.dtype.kind == "f" else labels
            groups = class_codes(labels)[1]
        else:
            sample = Sample(X, max_points, y, positions)
        rows = sample.inputs(estimator)
        points = validate_rows(model, rows)
        if fitted_metric(model) in PAIRWISE:
            if points.shape[1] != sample.n_rows:
                raise ValueError("With a 'precomputed' X, pass the square training matrix as X.")
            points = points[:, sample.rows]
        if y is not None:
            values = sample.of(y, "y")
        elif groups is None and hasattr(model, "predict"):  # The first target or tag.
            values = np.asarray(model.predict(rows)).reshape(len(sample.rows), -1)[:, 0]
        if positions is None:
            places = estimator_layout(estimator, model, sample, groups)
        else:
            places = sample.of(positions, "positions")
        display = cls(places, graph_among(model, points), values=values, title=sample.caption)
        return display.plot(ax, max_edges=max_edges, **kwargs)

    def plot(self, ax: Axes | None = None, *, max_edges: int = 30_000, **kwargs: Any) -> Self:
        """Draw the graph.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        max_edges : int, default=30000
            Of more edges than this, the darkest are drawn.
        **kwargs : dict
            Passed to ``Axes.scatter``.

        Returns
        -------
        GraphDisplay
            This display.
        """
        positions = np.asarray(self.positions, np.float64)
        W = check_weights_matrix(sp.csr_array(self.affinity, dtype=np.float64), "affinity")
        if positions.shape != (W.shape[0], 2):
            raise ValueError(f"positions has shape {positions.shape}, not {(W.shape[0], 2)}.")
        ends, strengths = _strongest_edges(W, check_count("max_edges", max_edges))
        self.ax_ = axes_or_new(ax)
        self.figure_ = self.ax_.figure
        values = None if self.values is None else np.asarray(self.values)
        self.scatter_ = scatter(self.ax_, positions, values, _INK, **kwargs)
        colors, codes = np.full((len(ends), 4), _GREY), self.scatter_.get_array()
        if values is not None and values.dtype.kind != "f" and codes is not None:
            inside = codes[ends[:, 0]] == codes[ends[:, 1]]
            colors[inside] = self.scatter_.to_rgba(codes[ends[inside, 0]])
        self.lines_ = _lines(positions[ends], strengths, colors)
        self.ax_.add_collection(self.lines_)
        if self.title is not None:
            self.ax_.set_title(self.title, parse_math=False)
        return self


def _gives_classes(model: Any) -> bool:
    """Whether the model predicts one class or cluster for each row."""
    if isinstance(model, LaplacianLabelPropagation):
        return bool(np.ndim(getattr(model, "transduction_", ())) == 1)
    return isinstance(model, SparsifiedSpectralClustering)


def _strongest_edges(W: Sparse, count: int) -> tuple[Array, Array]:
    """The ends of at most `count` edges, and each one's weight over its ends' mean degree."""
    edges = sp.triu(W, 1, format="coo")
    edges.eliminate_zeros()
    degrees = edges.sum(axis=0) + edges.sum(axis=1)
    strengths = 2 * edges.data / (degrees[edges.row] + degrees[edges.col])
    kept = np.argsort(strengths, kind="stable")[-count:]
    return np.column_stack([edges.row[kept], edges.col[kept]]), strengths[kept]


def _lines(segments: Array, strengths: Array, colors: Array) -> LineCollection:
    if len(segments):
        shades = np.sqrt(np.minimum(strengths / np.quantile(strengths, 0.9), 1))
        extent = np.ptp(segments, axis=(0, 1))
        steps = (segments[:, 1] - segments[:, 0]) / np.where(extent > 0, extent, 1)
        lengths = np.linalg.norm(steps, axis=1) / np.sqrt(2)
        shades /= np.sqrt(np.maximum(lengths / _LONG_EDGE, 1))
        diagonals = shades @ lengths
        opacity = _OPACITY * _DIAGONALS / max(diagonals, _DIAGONALS)
        colors[:, 3] = np.maximum(opacity * shades, _LEAST_OPACITY)
    return LineCollection(
        list(segments),
        colors=colors,
        linewidths=0.5,
        zorder=1,
        rasterized=len(segments) > RASTER_FROM,
    )
