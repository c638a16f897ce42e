"""The stand-ins give what NumPy gives."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skgeograph.utils.arrays import median, row_maxima, take_columns


@pytest.mark.parametrize("n", [1, 2, 3, 100, 101])
def test_the_median(n):
    values = np.random.default_rng(n).normal(size=n).round(1)
    assert median(values) == np.median(values)


@pytest.mark.parametrize("order", "CF")
def test_entries_of_rows(order):
    rng = np.random.default_rng(0)
    table, columns = np.array(rng.normal(size=(9, 5)), order=order), rng.integers(5, size=(9, 3))
    assert_array_equal(take_columns(table, columns), np.take_along_axis(table, columns, axis=1))
    assert_array_equal(row_maxima(table), table.max(axis=1))
