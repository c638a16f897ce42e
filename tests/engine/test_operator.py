"""kernel_operator as a SciPy operator: products, transposes, fields and refusals."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reference import product_error
from scipy.sparse.linalg import LinearOperator, eigsh

from skgeograph import kernels
from skgeograph.engine import KernelGraph, kernel_operator

RNG = np.random.default_rng(0)
X, Y, LATER = RNG.normal(size=(230, 2)), RNG.normal(size=(310, 2)), 2 * RNG.normal(size=(40, 2))
V, U = RNG.normal(size=(310, 3)), RNG.normal(size=(230, 3))
GAUSSIAN = kernels.Gaussian(0.8)

methods = pytest.mark.parametrize(
    ("method", "kernel"),
    [
        ("auto", GAUSSIAN),
        ("direct", kernels.NeuralTangent()),
        ("polynomial", kernels.Polynomial(3, 0.5, 1.0)),
        ("gauss", GAUSSIAN),
        ("multipole", kernels.Student(1.0, 1.5)),
        ("sweep", kernels.AbsInnerProduct()),
    ],
)


@methods
def test_products_and_transposes_are_the_dense_ones(method, kernel, far_field):
    K, A = kernel_operator(X, kernel, Y, method=method), kernel(X, Y)
    assert isinstance(K, LinearOperator) and K.shape == A.shape and K.dtype == np.float64
    assert product_error(K @ V, A, V) <= 1e-6
    for transposed in (K.T @ U, K.H @ U, K.rmatmat(U), (U.T @ K).T):
        assert product_error(transposed, A.T, U) <= 1e-6
    assert len(far_field) == (5 if method == "multipole" else 0)


@methods
def test_a_field_is_the_product_at_later_points(method, kernel, far_field):
    K = kernel_operator(X, kernel, Y, method=method)
    assert product_error(K.field(V)(LATER), kernel(LATER, Y), V) <= 1e-6
    assert K.field(V[:, 0])(LATER).shape == (len(LATER),)
    assert bool(far_field) == (method == "multipole")


@pytest.mark.parametrize("method", ["auto", "direct", "gauss", "multipole"])
def test_a_field_feels_a_column_that_was_constant_among_the_sources(method):
    flat, above = np.column_stack([Y, np.ones(310)]), np.column_stack([LATER, np.full(40, 2.0)])
    values = kernel_operator(flat, GAUSSIAN, method=method).field(V)(above)
    assert product_error(values, GAUSSIAN(above, flat), V) <= 1e-6


def test_a_field_keeps_the_charges_that_it_was_given():
    charges = V.copy()
    field = kernel_operator(Y, GAUSSIAN).field(charges)
    charges[:] = 0
    assert_allclose(field(LATER), GAUSSIAN(LATER, Y) @ V, atol=1e-12)


def test_constant_columns_do_not_bar_a_method_for_few_dimensions():
    wide = np.column_stack([Y, np.full((310, 20), 7.0)])
    assert (
        product_error(kernel_operator(wide, GAUSSIAN, method="gauss") @ V, GAUSSIAN(Y), V) <= 1e-6
    )


def test_constant_columns_count_in_an_inner_product():
    wide = np.column_stack([Y, np.full(310, 7.0)])
    assert_allclose(kernel_operator(wide, kernels.Linear()) @ V, wide @ wide.T @ V, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_vectors_may_be_of_any_usual_kind(method):
    K, A = kernel_operator(X, GAUSSIAN, Y, method=method), GAUSSIAN(X, Y)
    for vector in (V[:, 0], V[:, :1], V[:, :0], V[::-1], V > 0, V + 1j * V[::-1], V.astype("f4")):
        assert_allclose(K @ vector, A @ vector, atol=1e-10, strict=True)
    assert_allclose(K @ V[:, 0].tolist(), A @ V[:, 0], atol=1e-10)
    assert_allclose(K @ sp.csr_array(V), A @ V, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "direct", "gauss", "multipole"])
@pytest.mark.parametrize(
    "form", [np.asfortranarray, np.float32, np.uint8, pd.DataFrame, sp.coo_array, np.ndarray.tolist]
)
def test_the_form_of_the_points_changes_nothing(form, method):
    clean, kernel = np.round(20 * Y + 100), kernels.Gaussian(0.002)
    results = (kernel_operator(Z, kernel, method=method) @ V for Z in (form(clean), clean))
    assert_array_equal(*results)


@methods
def test_read_only_arrays_are_served(method, kernel):
    points, charges = Y.copy(), V.copy()
    points.flags.writeable = charges.flags.writeable = False
    result = kernel_operator(points, kernel, method=method) @ charges
    assert product_error(result, kernel(Y), V) <= 1e-6


def test_scipys_eigensolver_runs_on_it():
    values = eigsh(kernel_operator(X, GAUSSIAN, method="direct"), 3, v0=U[:, 0])[0]
    assert_allclose(values, np.linalg.eigvalsh(GAUSSIAN(X))[-3:])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"X": [[0, np.nan]]}, "X contains NaN"),
        ({"Y": [[0, np.inf]]}, "Y contains infinity"),
        ({"X": np.ones(5)}, "2D array"),
        ({"X": np.ones((0, 2))}, "0 sample"),
        ({"Y": np.ones((5, 3))}, "2 features and Y has 3"),
        ({"kernel": "rbf"}, "kernel='rbf'.*Gaussian"),
        ({"kernel": kernels.LocallyScaled()}, "kernel=LocallyScaled"),
        ({"kernel": kernels.Power(-1.0)}, "diagonal"),
        ({"method": "fastest"}, "method='fastest'.*'direct'"),
        ({"tol": 0}, "tol=0"),
        ({"n_jobs": 0}, "n_jobs=0"),
    ],
)
def test_refusals_name_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        kernel_operator(**{"X": X, "kernel": GAUSSIAN, **arguments})


def test_bad_vectors_are_refused():
    K = kernel_operator(X, GAUSSIAN, Y)
    with pytest.raises(ValueError, match="NaN"):
        K @ np.full(310, np.nan)
    with pytest.raises(ValueError, match="310 rows"):
        K.field(U)
    with pytest.raises(ValueError, match="features"):
        K.field(V)(np.ones((4, 3)))


@pytest.mark.parametrize(
    ("method", "d"), [("auto", 2), ("direct", 2), ("direct", 20), ("multipole", 2)]
)
def test_a_singular_kernel_on_coincident_points_is_refused(method, d):
    points = np.random.default_rng(0).normal(size=(300, d))
    points[-1] = points[0]
    with pytest.raises(ValueError, match="coincide"):
        KernelGraph(points, kernels.Power(-0.5), method=method).adjacency @ np.ones(300)
    with pytest.raises(ValueError, match="coincide"):
        kernel_operator(points[:1], kernels.Power(-0.5), points[1:], method=method) @ np.ones(299)


@pytest.mark.parametrize("method", ["auto", "direct"])
@pytest.mark.parametrize("kernel", [kernels.Power(20.3), kernels.Polynomial(25)], ids=repr)
def test_overflow_is_refused(kernel, method):
    with pytest.raises(ValueError, match="overflow"):
        kernel_operator(Y * 1e8, kernel, method=method) @ V


@pytest.mark.parametrize("method", ["gauss", "multipole"])
def test_a_tolerance_that_cannot_be_promised_draws_a_warning(method):
    with pytest.warns(UserWarning, match="tol=1e-15 is below 1e-10"):
        K = kernel_operator(Y, GAUSSIAN, method=method, tol=1e-15)
    assert product_error(K @ V, GAUSSIAN(Y), V) <= 1e-10
