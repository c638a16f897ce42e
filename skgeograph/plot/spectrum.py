"""The eigenvalues that a fit found. Nothing is computed again."""

from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..estimators.clustering import SparsifiedSpectralClustering
from ..estimators.embedding import SparsifiedSpectralEmbedding
from ..estimators.inspection import spectrum
from ..estimators.kernel_pca import KernelPCAApprox
from ._points import axes_or_new
from ._sample import final_step

_KINDS = (SparsifiedSpectralClustering, SparsifiedSpectralEmbedding, KernelPCAApprox)


class SpectrumDisplay:
    """Eigenvalues in order. For a clustering, a jump right after the last used is a good sign.

    :meth:`from_estimator` makes and draws one.

    Parameters
    ----------
    eigenvalues : array-like of shape (n_eigenvalues,)
        The eigenvalues.
    n_clusters : int, default=None
        A dashed line is drawn after this many.
    name : str, default="Eigenvalue"
        The label of the vertical axis.

    Attributes
    ----------
    line_ : matplotlib.lines.Line2D
        The eigenvalues.
    cut_ : matplotlib.lines.Line2D or None
        The dashed line.
    ax_ : matplotlib.axes.Axes
        The axes.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from skgeograph import SparsifiedSpectralClustering
    >>> from skgeograph.plot import SpectrumDisplay
    >>> X, _ = make_blobs(600, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
    >>> model = SparsifiedSpectralClustering("auto", random_state=0).fit(X)
    >>> SpectrumDisplay.from_estimator(model).n_clusters
    3
    """

    def __init__(
        self, eigenvalues: Any, *, n_clusters: int | None = None, name: str = "Eigenvalue"
    ) -> None:
        self.eigenvalues = eigenvalues
        self.n_clusters = n_clusters
        self.name = name

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any = None, *, ax: Axes | None = None, **kwargs: Any
    ) -> Self:
        """Draw the eigenvalues of a fitted estimator.

        A clustering also shows the rougher ones that it found beyond its ``eigenvalues_``: at
        least one as a rule, and many with ``n_clusters="auto"``.

        Parameters
        ----------
        estimator : estimator
            A fitted SparsifiedSpectralClustering, SparsifiedSpectralEmbedding or
            KernelPCAApprox, or a pipeline that ends in one.
        X : None
            Ignored. It lets all displays be called alike.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.plot``.

        Returns
        -------
        SpectrumDisplay
            The display, drawn.
        """
        model = final_step(estimator, _KINDS, "spectrum")
        matrix = "centred kernel matrix" if isinstance(model, KernelPCAApprox) else "Laplacian"
        values, count = model.eigenvalues_, None
        if isinstance(model, SparsifiedSpectralClustering):
            values, count = spectrum(model), model.n_clusters_
        display = cls(values.copy(), n_clusters=count, name=f"Eigenvalue of the {matrix}")
        return display.plot(ax, **kwargs)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Self:
        """Draw the eigenvalues.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a figure.
        **kwargs : dict
            Passed to ``Axes.plot``.

        Returns
        -------
        SpectrumDisplay
            This display.
        """
        self.ax_ = ax = axes_or_new(ax)
        self.figure_ = ax.figure
        style: dict[str, Any] = {"marker": "o", "markersize": 4, "linewidth": 1}
        style |= normalize_kwargs(kwargs, Line2D)
        (self.line_,) = ax.plot(np.arange(1, len(self.eigenvalues) + 1), self.eigenvalues, **style)
        self.cut_ = None
        if self.n_clusters is not None:
            label = f"n_clusters = {self.n_clusters}"
            self.cut_ = ax.axvline(self.n_clusters + 0.5, color="0.4", linestyle="--", label=label)
            ax.legend(loc="best")
        # Eigenvalues are compared by their ratios, which an axis without zero would distort.
        ax.update_datalim([(1, 0)])
        ax.autoscale_view()
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.ticklabel_format(axis="y", scilimits=(-2, 5))
        ax.set_xlabel("Rank")
        ax.set_ylabel(self.name, parse_math=False)
        return self
