"""Distinct points, sorted into a tree, with the near and the far field between them."""

import numpy as np

from ....utils.parallel import single_threaded_blas
from ....utils.typing import Array
from ...geometry.duplicates import equal_rows
from ...geometry.octree import BoxTree
from ..base import Problem
from ._error_budget import ErrorBudget
from ._far import FarField
from ._near import NearField
from ._traversal import Traversal
from ._work import Usage


class Distinct:
    """The distinct rows of X. No tree separates equal rows, so they travel as one."""

    def __init__(self, X: Array) -> None:
        self.points, self.place = X, np.arange(len(X))
        groups = equal_rows(X)
        if groups is not None:
            firsts, self.place = groups
            self.points = X[firsts]

    def rearrange(self, order: Array) -> None:
        """Put the distinct points in this order; `place` still leads each row to its point."""
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        self.points, self.place = self.points[order], position[self.place]

    def total(self, V: Array) -> Array:
        """The sum of V over the rows of each distinct point, one vector to a row."""
        return np.array([np.bincount(self.place, v, len(self.points)) for v in V.T])


class Fields:
    """The set-up of the multipole method. `far` is None if no translation pays.

    With `entrywise`, each entry is right relative to itself, however small it is.
    """

    def __init__(self, problem: Problem, usage: Usage, entrywise: bool = False) -> None:
        self.targets = self.sources = Distinct(problem.targets)
        points, is_source = self.targets.points, None
        if not problem.symmetric:
            self.sources = Distinct(problem.sources)
            points = np.concatenate([points, self.sources.points])
            is_source = np.arange(len(points)) >= len(self.targets.points)
        tree = BoxTree(points)
        with single_threaded_blas():
            error_budget = ErrorBudget(problem.kernel, tree, is_source, problem.tol, entrywise)
            interactions = Traversal(problem, tree, is_source, error_budget, usage).run()
            blocks = interactions.near
            if is_source is None:
                self.targets.rearrange(tree.order)
            else:
                is_source = is_source[tree.order]
                self.sources.rearrange(tree.order[is_source] - len(self.targets.points))
                self.targets.rearrange(tree.order[~is_source])
                sources_before = np.append(0, is_source.cumsum())[blocks]
                blocks = np.hstack([(blocks - sources_before)[:, :2], sources_before[:, 2:]])
            self.near = NearField(
                problem.kernel, self.targets.points, self.sources.points, blocks, problem.n_threads
            )
            self.far = None
            if any(len(pairs.a) for pairs in interactions.far):
                self.far = FarField(tree, interactions, is_source, problem.n_threads)
