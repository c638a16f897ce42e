"""Rows under a metric: all that the fits on the same rows have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..engine.neighbors import NeighborLists, SearchReport
from ..utils.cache import Cache
from ..utils.typing import Array
from .metrics import Metric, read_metric
from .nodes import Nodes
from .reading import Purpose, read_nodes
from .rows import TrainingRows
from .space import current_search_settings


@dataclass(frozen=True, eq=False)
class Dataset:
    """The training rows and their metric, with the nodes and neighbours found for them so far.

    Attributes
    ----------
    rows : TrainingRows
        X and `sample_weight`.
    metric : Metric
        The distance between rows.
    arguments : dict
        `metric` and `metric_params`, as the user gave them.
    seed : int
        Seeds approximate searches.
    search_settings : dict
        The numbers by which searches are chosen and tuned. They are saved with the rows.
    """

    rows: TrainingRows
    metric: Metric
    arguments: dict[str, Any]
    seed: int = 0
    search_settings: dict[str, Any] = field(default_factory=current_search_settings, repr=False)
    _nodes: Cache = field(default_factory=Cache, init=False, repr=False)

    def nodes(self, purpose: Purpose = "neighbors") -> Nodes:
        """The distinct points of the rows. They are found once for each purpose."""
        return self._nodes.get(purpose, lambda: self._read(purpose))

    def exact_nodes(self) -> Nodes:
        """Nodes in which only equal rows are merged. They are those of `nodes` if possible."""

        def choose() -> Nodes:
            nodes = self.nodes()
            if len(nodes) == len(self.rows):
                return nodes
            distinct = self._read("formula")
            return distinct if len(distinct) > len(nodes) else nodes

        return self._nodes.get("exact", choose)

    def has_metric(self, metric: Any, metric_params: Any) -> bool:
        """Whether these arguments stand for this metric. Parameters that are left out agree."""
        own, params = self.arguments["metric_params"] or {}, metric_params or {}
        if metric == self.arguments["metric"] and isinstance(params, Mapping):
            return all(np.array_equal(value, own.get(key, ())) for key, value in params.items())
        if "gower" in (metric, self.metric.name):
            return False
        return read_metric(metric, params, self.rows.X, self.rows.weights).is_same(self.metric)

    def reweighted(self, weights: Array | None, purpose: Purpose) -> Self:
        """The same rows with other weights, and with the same searches if no node comes or goes."""
        other = replace(self, rows=replace(self.rows, weights=weights))
        own, theirs = self.nodes(purpose), other.nodes(purpose)
        if len(own) == len(theirs) and np.array_equal(own.own_nodes(), theirs.own_nodes()):
            other._nodes.put(purpose, replace(theirs, searches=own.searches))
        return other

    def to_state(self, *, with_lists: bool = False) -> dict[str, Any]:
        """Plain values, so that a pickle names no private class."""
        state = {
            "rows": self.rows.to_state(),
            "metric": self.metric._asdict(),
            "arguments": self.arguments,
            "seed": self.seed,
            "search_settings": self.search_settings,
        }
        nodes = self._nodes.peek("neighbors")
        if with_lists and nodes is not None and nodes.kept_lists:
            state["own_nodes"] = nodes.own_nodes()
            state["lists"] = {
                rough: (z, indices, tuple(report))
                for rough, (z, indices, report) in nodes.kept_lists.items()
            }
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The inverse of `to_state`."""
        rows, metric = TrainingRows(**state["rows"]), Metric(**state["metric"])
        data = cls(
            rows, metric, state["arguments"], state["seed"], state.get("search_settings", {})
        )
        # A release that merges other rows than the one that saved the lists searches again.
        if "lists" in state and np.array_equal(state["own_nodes"], data.nodes().own_nodes()):
            for rough, (z, indices, report) in state["lists"].items():
                data.nodes().kept_lists[rough] = NeighborLists(z, indices, SearchReport(*report))
        return data

    def _read(self, purpose: Purpose) -> Nodes:
        nodes = read_nodes(self.rows, self.metric, purpose, self.seed)
        return replace(nodes, space=replace(nodes.space, search_settings=self.search_settings))
