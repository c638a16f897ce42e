"""Rows at the coordinates that an estimator gives them."""

from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes

from ..estimators.clustering import SparsifiedSpectralClustering
from ..estimators.embedding import SparsifiedSpectralEmbedding
from ..estimators.inspection import embed_rows
from ..estimators.kernel_pca import KernelPCAApprox
from ..utils.typing import Array
from ..utils.validation import check_count
from ._points import axes_or_new, scatter
from ._sample import Sample, final_step, sample_classes

_KINDS = (KernelPCAApprox, SparsifiedSpectralEmbedding, SparsifiedSpectralClustering)
# An eigenvector that varies by less than this share of its size is the constant one.
_CONSTANT = 1e-6
# Square points that all markers together cover.
_INK = 20_000


class EmbeddingDisplay:
    """A scatter plot of two coordinates of an embedding.

    :meth:`from_estimator` makes and draws one.

    Parameters
    ----------
    embedding : array-like of shape (n_points, n_components)
        The coordinates. A single one is drawn against the order of the points.
    values : array-like of shape (n_points,), default=None
        What colours the points: floats on a scale, anything else as classes.
    components : tuple of one or two int, default=None
        The columns to draw, counted from 0. None takes the first two that vary.
    title : str, default=None
        The title of the axes.

    Attributes
    ----------
    scatter_ : matplotlib.collections.PathCollection
        The markers.
    ax_ : matplotlib.axes.Axes
        The axes.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skgeograph import KernelPCAApprox
    >>> from skgeograph.plot import EmbeddingDisplay
    >>> X, y = load_digits(return_X_y=True)
    >>> display = EmbeddingDisplay.from_estimator(KernelPCAApprox(random_state=0).fit(X), X, y)
    >>> display.embedding.shape
    (1797, 2)
    """

    def __init__(
        self,
        embedding: Any,
        *,
        values: Any = None,
        components: tuple[int, ...] | None = None,
        title: str | None = None,
    ) -> None:
        self.embedding = embedding
        self.values = values
        self.components = components
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        components: tuple[int, ...] | None = None,
        max_points: int = 20_000,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> Self:
        """Draw rows where a fitted estimator puts them.

        Parameters
        ----------
        estimator : estimator
            A fitted KernelPCAApprox, SparsifiedSpectralEmbedding or
            SparsifiedSpectralClustering, or a pipeline that ends in one.
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            Training rows or new ones.
        y : array-like of shape (n_samples,), default=None
            What colours the points. None uses the clusters, if the estimator has any.
        components : tuple of one or two int, default=None
            The coordinates to draw, counted from 0. None takes the first two that vary.
        max_points : int, default=20000
            Of more rows than this, a sample is drawn: for a clustering, that of
            :class:`ClusterDisplay`.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.scatter``.

        Returns
        -------
        EmbeddingDisplay
            The display, drawn.
        """
        model, labels = final_step(estimator, _KINDS, "embedding"), None
        if isinstance(model, SparsifiedSpectralClustering):
            sample, labels, _ = sample_classes(estimator, model, X, max_points, y)
            # `embedding_` would be built for every training row, and knows no new ones.
            embedding = embed_rows(model, sample.inputs(estimator))
        else:
            sample = Sample(X, max_points, y)
            embedding = np.asarray(model.transform(sample.inputs(estimator)))
        values = labels if y is None else sample.of(y, "y")
        display = cls(embedding, values=values, components=components, title=sample.caption)
        return display.plot(ax, **kwargs)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Self:
        """Draw the points.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.scatter``.

        Returns
        -------
        EmbeddingDisplay
            This display.
        """
        embedding = np.asarray(self.embedding, np.float64).reshape(len(self.embedding), -1)
        columns = self._columns(embedding)
        points, names = embedding[:, columns], [f"Component {column}" for column in columns]
        if len(columns) == 1:
            points, names = np.column_stack([np.arange(len(points)), points]), ["Point", *names]
        self.ax_ = axes_or_new(ax)
        self.figure_ = self.ax_.figure
        values = None if self.values is None else np.asarray(self.values)
        self.scatter_ = scatter(self.ax_, points, values, _INK, **kwargs)
        self.ax_.set(xlabel=names[0], ylabel=names[1])
        self.ax_.locator_params(nbins=5)
        self.ax_.ticklabel_format(scilimits=(-2, 5))
        if self.title is not None:
            self.ax_.set_title(self.title, parse_math=False)
        return self

    def _columns(self, embedding: Array) -> list[int]:
        if self.components is None:
            varies = np.ptp(embedding, axis=0) > _CONSTANT * np.abs(embedding).max(axis=0)
            return np.flatnonzero(varies)[:2].tolist() or [0]
        columns = [check_count("components", column, 0) for column in np.ravel(self.components)]
        if len(columns) not in (1, 2) or max(columns) >= embedding.shape[1]:
            raise ValueError(
                f"components={self.components!r} must be one or two numbers from 0 to "
                f"{embedding.shape[1] - 1}."
            )
        return columns
