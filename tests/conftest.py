"""Settings for all tests. Being here, this file also lets them import `reference`."""

import pytest
from hypothesis import HealthCheck, settings

from skgeograph.engine import kernel_pca
from skgeograph.engine.multiply.multipole import _work
from skgeograph.engine.multiply.multipole._far import FarField

# An example may compile, so none has a deadline.
settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture
def far_field(monkeypatch):
    """Price direct sums so high that the multipole method translates among a few hundred points.

    Gives a list that gains an entry for each product with a far field.
    """
    products = []
    add = FarField.add

    def counted(self, charges, out):
        products.append(len(charges))
        add(self, charges, out)

    monkeypatch.setattr(_work.Usage, "of_products", lambda kernel: _work.Usage(20.0, 100.0))
    monkeypatch.setattr(FarField, "add", counted)
    return products


@pytest.fixture
def force_route(monkeypatch):
    """Send a few hundred points down the route of kernel PCA that many more would take."""

    def choose(route):
        if route == "dense":
            return
        monkeypatch.setattr(kernel_pca, "DENSE_POINTS", 0)
        monkeypatch.setattr(kernel_pca, "_POINTS_PER_CELL", 1 if route == "cells" else 10**9)
        monkeypatch.setattr(kernel_pca, "_LANCZOS_SHARE", 10**6 if route == "landmarks" else 0)

    return choose
