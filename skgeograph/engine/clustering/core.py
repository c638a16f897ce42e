"""The core of a graph: its contraction, without the strays. Clusters are counted and cut on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...utils.pairwise import squared_norms
from ...utils.typing import Array
from ..geometry.kmeans import nearest_centroids
from ..multilevel.contraction import contract_to, thinned
from ..multilevel.level import Level
from ..multilevel.pyramid import Pyramid
from ..multilevel.strays import DETACHED, FAINT, stray_groups, stray_mass, with_outliers
from ..solve.base import StoredGraph
from .count import Splits
from .evidence import Evidence
from .request import Request

# The tree that counts has pieces of about this many nodes, but a number of them within these
# bounds. The upper grows to twice the root of the nodes.
_NODES_PER_PIECE, _MIN_PIECES, _MAX_PIECES = 6, 60, 300
# A stray group stands apart if the core is this many of its radii from its nearest member.
_GAP_PER_RADIUS = 1.5


@dataclass(frozen=True)
class Core:
    """A contracted graph, and the groups that are set aside.

    Attributes
    ----------
    request : Request
        The graph and the parameters.
    pyramid : Pyramid
        The contraction of the first graph.
    strays : ndarray of shape (n_top_nodes,)
        The stray group of each node of the pyramid's top, or -1.
    min_mass : float
        The mass below which a detached group is a stray.
    """

    request: Request
    pyramid: Pyramid
    strays: Array
    min_mass: float

    @classmethod
    def of(cls, request: Request) -> Self:
        """Contract the graph, unless its own eigenvectors are wanted, and find the strays."""
        settings, level = request.settings, Level.of(request.graphs[0].coarse_graph)
        count = settings.count or 1
        if settings.refine:
            pyramid = Pyramid.build(level, count, request.rng)
        else:
            pyramid = Pyramid([], level, np.arange(level.n_nodes))
        top = pyramid.top
        if settings.refine and request.positions is None and settings.min_mass is None:
            # A long chain that hangs from a network has many nodes, but too few edges to matter.
            top = top._replace(masses=np.minimum(top.masses, top.volumes / _row_volume(level)))
        min_mass = settings.min_mass or stray_mass(request.graphs[0].masses, count)
        by_vote = settings.refine and not request.few_dimensions
        strays = stray_groups(top, min_mass, DETACHED if by_vote or settings.min_mass else FAINT)
        if request.outliers.any():
            index = request.graphs[0].prolong(pyramid.index)
            outliers = 2 * np.bincount(index, request.outliers) > np.bincount(index)
            strays = with_outliers(top, strays, outliers)
        if np.count_nonzero(strays < 0) < count:
            strays[:] = -1
        return cls(request, pyramid, strays, min_mass)

    @cached_property
    def kept(self) -> Array:
        """The mask of the top's nodes that are no strays."""
        return self.strays < 0

    @cached_property
    def level(self) -> Level:
        """The graph of those nodes."""
        return self.pyramid.top.subgraph(self.kept)

    @cached_property
    def index(self) -> Array:
        """The node of the top that holds each node of the request's graph."""
        return self.request.graphs[0].prolong(self.pyramid.index)

    @cached_property
    def _positions(self) -> Array | None:
        return None if self.request.positions is None else self.request.positions(self.index)

    @cached_property
    def evidence(self) -> Evidence:
        """The graph with its nodes' positions."""
        row_volume = _row_volume(self.pyramid.finest) * self.request.row_mass
        positions = None if self._positions is None else self._positions[self.kept]
        return Evidence(self.level, row_volume, positions)

    @cached_property
    def splits(self) -> Splits:
        """The tree from which clusters are counted."""
        evidence, level = self.evidence, thinned(self.level)
        if level is not self.level:
            evidence = replace(evidence, level=level, row_volume=_row_volume(level))
        most = max(_MAX_PIECES, round(2 * np.sqrt(len(self.index))))
        size = int(np.clip(len(self.index) // _NODES_PER_PIECE, _MIN_PIECES, most))
        pieces = contract_to(level, size, 2, self.request.rng)[0]
        return Splits.of(
            evidence, pieces, self.min_mass, fixed=self.request.settings.min_mass is not None
        )

    def top(self, place: int) -> Level:
        """The graph at this place in the request, contracted as the first is."""
        if not place:
            return self.pyramid.top
        level = Level.of(self.request.graphs[place].coarse_graph)
        return level.contract(self.pyramid.index) if self.pyramid.steps else level

    def graph(self, place: int) -> tuple[StoredGraph, Array]:
        """The same on the core, for the solvers, and the mask of its nodes that are no strays.

        A narrower graph has strays of its own.
        """
        graph = self.top(place).to_graph()
        graph.choices = self.request.graphs[place].choices
        graph = graph if self.kept.all() else graph.subgraph(self.kept)
        if not place:
            return graph, np.ones(len(graph.masses), bool)
        return graph, stray_groups(Level.of(graph), self.min_mass, FAINT) < 0

    def plain_strays(self, min_rows: float) -> Array:
        """The stray groups that are too large and too detached for chance, the plainest first."""
        if self.kept.all():
            return np.empty(0, np.intp)
        groups = self.pyramid.top.contract(self.strays + 1)
        # It is as if one more row's edges left each group.
        rows = groups.masses[1:] / self.request.row_mass
        conductances = (groups.degrees / groups.volumes)[1:] + 1 / rows
        order = np.argsort(conductances, kind="stable")
        plain = order[conductances[order] < 1 / min_rows]
        return plain[[self._stands_apart(group) for group in plain]] if len(plain) else plain

    def _stands_apart(self, group: int) -> bool:
        """Whether a stray group is farther from the core than it is wide, or has no distances."""
        if self._positions is None:
            return True
        own = self._positions[self.strays == group]
        gap = nearest_centroids(own - own[0], self.evidence.positions - own[0], 1)[1]
        return bool(
            (2 * gap + squared_norms(own - own[0])).min()
            > _GAP_PER_RADIUS**2 * own.var(axis=0).sum()
        )

    def on_top(self, labels: Array) -> Array:
        """The labels of the core's nodes on the whole top, with -1 for the strays."""
        spread = np.full(len(self.kept), -1)
        spread[self.kept] = labels
        return spread


def _row_volume(level: Level) -> float:
    return float(np.median(level.volumes / level.masses))
