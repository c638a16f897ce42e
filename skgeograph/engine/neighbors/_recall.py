"""Measuring approximate searches on a sample of rows, until one is accurate enough.

Recall is the share of the true neighbours that a search finds.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from ...utils.typing import Array
from ._request import Request
from ._search import ROUNDING, Search

# The recall that a search must reach, and the one that leaves a margin for the error of a sample.
REQUIRED_RECALL = 0.95
TUNED_RECALL = 0.97
# The recall that a rough search must reach.
ROUGH_RECALL = 0.8
# Tuning allows this share of the permitted error, so that another sample is likely to pass.
TUNING_SHARE = 0.7
SAMPLE_ROWS = 128
# The share of the sample that shows how far a row's neighbours are. The rest may be outliers.
_ORDINARY_ROWS = 0.9


class RecallSample(NamedTuple):
    """Rows of X, the squared distances to their true neighbours, and the search that found them."""

    rows: Array
    z: Array
    exact: Search

    @classmethod
    def draw(cls, request: Request) -> Self:
        """Random rows, with their neighbours from the request's exact search."""
        n = request.X.shape[0]
        rows = np.sort(request.rng.choice(n, min(n, SAMPLE_ROWS), replace=False))
        return cls(
            rows, request.exact.of_rows(rows, request.k, request.n_threads)[0], request.exact
        )

    def accuracy(self, z: Array) -> tuple[float, float]:
        """The recall of the rows' lists at these distances, and their mean ratio to the true ones.

        A row that is tied with the last true neighbour counts as found.
        """
        recall = (z <= self.z[:, -1:] * (1 + ROUNDING)).mean()
        found, true = np.sqrt(z).sum(axis=1), np.sqrt(self.z).sum(axis=1)
        ratios = np.divide(found, true, out=np.ones(len(z)), where=(true > 0) & (true < np.inf))
        return float(recall), float(ratios.mean())

    def measure(self, search: Search, n_threads: int) -> tuple[float, float]:
        """The `accuracy` of a search."""
        return self.accuracy(search.of_rows(self.rows, self.z.shape[1], n_threads)[0])


def required_recall(request: Request) -> float:
    """The recall that the request asks for."""
    return ROUGH_RECALL if request.rough else REQUIRED_RECALL


def first_accurate(
    searches: Iterable[Search],
    sample: RecallSample,
    request: Request,
    least_recall: float,
    greatest_ratio: float = math.inf,
) -> Search | None:
    """The first of some ever costlier searches that is accurate enough on the sample, or None.

    Each search that is tried has its accuracy entered in its report.
    """
    for search in searches:
        recall, ratio = sample.measure(search, request.n_threads)
        search.report = search.report._replace(recall=recall, distance_ratio=ratio)
        if recall >= least_recall and ratio <= greatest_ratio:
            if not request.rough and request.settings.far_factor < math.inf:
                usual = float(np.quantile(sample.z[:, -1], _ORDINARY_ROWS, method="lower"))
                search.remote = request.settings.far_factor**2 * usual, sample.exact
            return search
    return None
