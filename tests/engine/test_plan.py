"""What the planner chooses, what it calls hard, and how it says so."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from skgeograph import kernels
from skgeograph.engine import KernelGraph, kernel_operator, plan


def points(n, d):
    return np.random.default_rng(0).random((n, d))


@pytest.mark.parametrize(
    ("kernel", "d", "method"),
    [
        (kernels.Gaussian(30.0), 2, "gauss"),
        (kernels.Power(-0.5), 3, "multipole"),
        (kernels.Polynomial(2), 10, "polynomial"),
        (kernels.Gaussian(1e-4), 10, "polynomial"),
        (kernels.AbsInnerProduct(), 2, "sweep"),
        (kernels.Gaussian(3.0), 30, "direct"),
        (kernels.Threshold(0.1), 2, "boxes"),
        (kernels.Threshold(0.1), 5, "direct"),
    ],
)
def test_many_points_get_the_fast_product_that_fits_if_there_is_one(kernel, d, method):
    step = plan(points(100_000, d), kernel).multiply
    assert (step.method, step.near_linear) == (method, method not in ("direct", "boxes"))


@pytest.mark.parametrize("n", [300, 20_000])
@pytest.mark.parametrize(
    ("kernel", "d", "multiply", "sparsify"),
    [
        (kernels.Gaussian(30.0), 2, True, True),
        (kernels.Gaussian(3.0), 40, False, False),
        (kernels.Power(-1.0), 40, False, True),
        (kernels.Power(2), 40, True, True),
        (kernels.Student(3.0), 40, False, True),
        (kernels.PiecewiseExponential(1.0, 5.0), 40, False, True),
        (kernels.AbsInnerProduct(), 40, False, True),
        (kernels.Threshold(2.0), 40, False, False),
    ],
)
def test_what_is_near_linear_does_not_depend_on_the_size(kernel, d, multiply, sparsify, n):
    chosen = plan(points(n, d) - 0.5, kernel)
    assert (chosen.multiply.near_linear, chosen.sparsify.near_linear) == (multiply, sparsify)
    assert chosen.solve.near_linear == (multiply and sparsify)


def test_a_hard_case_says_why_and_names_what_would_be_fast():
    chosen = plan(points(5000, 40), kernels.Gaussian(3.0))
    assert "SETH" in chosen.multiply.reason and "40 dimensions" in chosen.multiply.reason
    assert all("Fast instead" in s.reason for s in (chosen.multiply, chosen.sparsify, chosen.solve))


def test_a_polynomial_graph_on_many_points_is_solved_in_closed_form():
    assert plan(points(50_000, 3), kernels.Power(1)).solve.method == "woodbury"


@pytest.mark.parametrize(
    ("operation", "method"),
    [
        *(("multiply", method) for method in ("direct", "polynomial", "multipole")),
        *(("sparsify", method) for method in ("wspd", "jl")),
        *(("solve", method) for method in ("pcg", "woodbury")),
    ],
)
def test_a_named_method_is_planned_even_for_few_points(operation, method):
    graph = KernelGraph(points(50, 2), kernels.Power(1), method=method)
    assert getattr(graph.plan, operation).method == method


@pytest.mark.parametrize(
    ("method", "kernel", "X", "cause"),
    [
        ("gauss", kernels.Student(), points(50, 2), "only the Gaussian"),
        ("gauss", kernels.Gaussian(), points(50, 30), "dimensions"),
        ("multipole", kernels.Student(), points(50, 8), "dimensions"),
        ("multipole", kernels.Linear(), points(50, 2), "distance"),
        ("multipole", kernels.Threshold(), points(50, 2), "jumps"),
        ("sweep", kernels.AbsInnerProduct(), points(50, 3), "dimensions"),
        ("polynomial", kernels.Threshold(0.5), points(50, 2), "polynomial"),
        ("woodbury", kernels.Gaussian(1e3), points(50, 30), "low rank"),
        ("inner_product", kernels.Gaussian(), points(50, 2), "(?i)inner|<x, y>"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_named_method_that_cannot_serve_says_why(method, kernel, X, cause):
    with pytest.raises(ValueError, match=f"method='{method}' cannot serve") as refusal:
        KernelGraph(X, kernel, method=method)
    assert re.search(cause, str(refusal.value).partition("cannot serve")[2])


def test_the_graphs_plan_is_the_planners():
    X, kernel = points(5000, 2), kernels.Student(30.0)
    assert KernelGraph(X, kernel).plan == plan(X, kernel)


def test_units_origin_constant_columns_and_a_sparse_container_do_not_change_the_plan():
    X = points(50_000, 2)
    expected = plan(X, kernels.Gaussian(30.0))
    assert plan(X * 1024 + 1e6, kernels.Gaussian(30 / 1024**2)) == expected
    assert plan(np.column_stack([X, np.ones((50_000, 9))]), kernels.Gaussian(30.0)) == expected
    assert plan(sp.csr_array(X), kernels.Gaussian(30.0)) == expected


def test_a_plan_prints_as_text_and_as_an_escaped_table():
    chosen = plan(points(50, 2), kernels.AbsInnerProduct(), method="sweep")
    assert "multiply: sweep (near-linear" in repr(chosen)
    table = chosen._repr_html_()
    assert table.count("<tr>") == 4 and "|&lt;x, y&gt;|" in table


def test_a_long_quadratic_wait_is_announced_with_an_estimate_and_a_faster_choice():
    X = points(1_000_000, 6)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kernel_operator(X[:20_000], kernels.Exponential())
        with pytest.raises(UserWarning, match=r"quadratic.* \d+ minutes.*Fast instead"):
            kernel_operator(X, kernels.Exponential())
