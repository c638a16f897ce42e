"""What is asked of a clustering, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...utils.typing import Array, Points
from ..multilevel.pyramid import Pyramid
from ..plan import Step
from ..solve.base import Graph
from ..spectral import assign_labels

ROUNDINGS = {
    "kmeans": assign_labels.kmeans,
    "cluster_qr": assign_labels.cluster_qr,
    "discretize": assign_labels.discretize,
}


@dataclass(frozen=True)
class Settings:
    """The checked parameters.

    Attributes
    ----------
    count : int or None
        The number of clusters, or None if it is to be found.
    resolution : float
        Where the number is to be found, a higher one gives more clusters.
    refine : bool
        Whether the labels may differ from the textbook's.
    assign_labels : str
        A key of `ROUNDINGS`.
    min_mass : float or None
        `min_cluster_size`, in the unit of the nodes' masses.
    tol : float
        The residual allowed in eigenvectors.
    min_count : int
        Where the number is to be found, the least that it may be.
    """

    count: int | None
    resolution: float
    refine: bool
    assign_labels: str
    min_mass: float | None
    tol: float
    min_count: int = 1


@dataclass(frozen=True)
class Request:
    """A graph to be clustered, and what else is known of its nodes.

    Attributes
    ----------
    graphs : list of Graph
        One or more graphs on the same nodes, the widest first.
    sizes : ndarray of shape (n_nodes,)
        The weight of each node's rows. Unlike its mass in the graph, it counts every copy.
    outliers : ndarray of bool of shape (n_nodes,)
        The nodes whose distances show that they belong to no cluster, unless they form one.
    row_mass : float
        The mass of one row that was seen. A row of a sample stands for many.
    points : ndarray, csr_array or None
        The nodes' points, if they may be averaged.
    positions : callable or None
        Takes the group of each node, and gives coordinates for the groups in which distances are
        about the true ones. None if the nodes have no distances.
    nearest_among : callable or None
        Takes a mask of nodes, and gives for each other node the position among those of the
        nearest. None if the nodes have no distances.
    few_dimensions : bool
        Whether the points are known to have few intrinsic dimensions.
    settings : Settings
        The parameters.
    rng : Generator
        The source of randomness.
    """

    graphs: list[Graph]
    sizes: Array
    outliers: Array
    row_mass: float
    points: Points | None
    positions: Callable[[Array], Array] | None
    nearest_among: Callable[[Array], Array] | None
    few_dimensions: bool
    settings: Settings
    rng: np.random.Generator


@dataclass(frozen=True)
class Clusters:
    """The clusters of a graph's nodes.

    Attributes
    ----------
    labels : ndarray of shape (n_nodes,)
        The cluster of each node, or -1 for a stray.
    pyramid : Pyramid
        The contraction of the stored graph that was cut.
    chosen : int
        The place of that graph in the request.
    values, vectors : ndarray or None
        The eigenpairs of the nodes that are no strays, if these are the textbook labels.
    n_components : int
        The connected components, if there were more than clusters, and otherwise 0.
    steps : dict of str to Step
        The entries for the plan.
    """

    labels: Array
    pyramid: Pyramid
    chosen: int = 0
    values: Array | None = None
    vectors: Array | None = None
    n_components: int = 0
    steps: dict[str, Step] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.labels.max()) + 1

    def relabelled(self, labels: Array) -> "Clusters":
        """Other clusters of the same graph, to which the eigenpairs no longer belong."""
        return replace(self, labels=labels, values=None, vectors=None)
