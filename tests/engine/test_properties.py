"""Laws that every product and Laplacian obeys, on points and vectors that Hypothesis draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import energy_error, laplacian, product_error, pseudoinverse, weights

from skgeograph import kernels
from skgeograph.engine import KernelGraph, kernel_operator

SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "heavy tails": lambda rng, size: rng.standard_t(2, size),
    "lattice with repeats": lambda rng, size: rng.integers(-2, 3, size) * 1.0,
    "clumps": lambda rng, size: 3.0 * rng.integers(2, size=size) + rng.normal(size=size) / 1000,
    "line": lambda rng, size: rng.normal(size=(size[0], 1)) * np.ones(size[1]),
}
seeds, tols = st.integers(0, 2**16), st.sampled_from([1e-3, 1e-6, 1e-9])
gammas = st.sampled_from([0.01, 0.3, 1.0, 20.0])
gaussians = st.builds(kernels.Gaussian, gammas)
bells = st.one_of(
    gaussians,
    st.builds(kernels.Student, gammas, st.sampled_from([0.5, 1.0, 2.7])),
    st.builds(kernels.Exponential, gammas),
)
radial_polynomials = st.builds(kernels.Power, st.integers(1, 2))
polynomials = radial_polynomials | st.builds(kernels.Polynomial, st.integers(1, 3), gammas)

# For each method: the kernels that it serves, those of them that depend on distance alone, and
# the most features.
SERVED = {
    "direct": (bells | polynomials, bells, 14),
    "polynomial": (polynomials, radial_polynomials, 5),
    "gauss": (gaussians, gaussians, 3),
    "multipole": (bells, bells, 3),
    "sweep": (st.just(kernels.AbsInnerProduct()), None, 2),
}
methods = pytest.mark.parametrize("method", SERVED)


@pytest.fixture(autouse=True)
def multipole_cases_have_a_far_field(request, far_field):
    yield
    if "multipole" in request.node.name:
        assert len(far_field) >= 3


@st.composite
def clouds(draw, most_features, most_points=300):
    """Points on a grid fine enough not to show, so that shifting them is exact."""
    size = draw(st.integers(2, most_points)), draw(st.integers(1, most_features))
    shape = SHAPES[draw(st.sampled_from(sorted(SHAPES)))]
    return np.round(shape(np.random.default_rng(draw(seeds)), size) * 2**20) / 2**20


def draw_case(data, method, *, radial=False):
    """Points, a kernel, and vectors: noise, ones and a spike."""
    X, kernel = data.draw(clouds(SERVED[method][2])), data.draw(SERVED[method][radial])
    rng, n = np.random.default_rng(data.draw(seeds)), len(X)
    V = np.column_stack([rng.normal(size=n), np.ones(n), np.arange(n) == rng.integers(n)])
    return X, kernel, V


@methods
@given(data=st.data(), tol=tols)
def test_every_product_is_the_dense_one(method, data, tol):
    X, kernel, V = draw_case(data, method)
    result = kernel_operator(X, kernel, method=method, tol=tol) @ V
    assert product_error(result, kernel(X), V) <= tol


@methods
@given(data=st.data(), tol=tols)
def test_the_transpose_is_the_adjoint(method, data, tol):
    X, kernel, V = draw_case(data, method)
    cut = data.draw(st.integers(1, len(X) - 1))
    K = kernel_operator(X[:cut], kernel, X[cut:], method=method, tol=tol)
    u, v, size = V[:cut, 0], V[cut:, 0], np.abs(kernel(X[:cut], X[cut:]))
    allowed = abs(u).sum() * (size @ abs(v)).max() + abs(v).sum() * (abs(u) @ size).max()
    assert abs(u @ (K @ v) - v @ (K.T @ u)) <= tol * allowed + 1e-300


@methods
@given(data=st.data(), tol=tols)
def test_a_laplacian_is_symmetric_with_rows_that_sum_to_zero(method, data, tol):
    X, kernel, V = draw_case(data, method)
    L = KernelGraph(X, kernel, method=method, tol=tol).laplacian
    degree = np.abs(weights(X, kernel)).sum(axis=1).max()
    noise, ones, spike = (L @ V).T
    assert np.abs(ones).max() <= 1e-12 * degree
    assert abs(V[:, 2] @ noise - V[:, 0] @ spike) <= tol * degree * abs(V[:, 0]).max() + 1e-300


@methods
@given(data=st.data(), seed=seeds)
def test_permuting_the_points_permutes_the_product(method, data, seed):
    X, kernel, V = draw_case(data, method)
    order = np.random.default_rng(seed).permutation(len(X))
    result = KernelGraph(X[order], kernel, method=method).adjacency @ V[order]
    assert product_error(result, weights(X, kernel)[order], V) <= 1e-6


@pytest.mark.parametrize("method", [method for method in SERVED if SERVED[method][1] is not None])
@given(data=st.data(), shift=st.sampled_from([-3.0, 2.0**12, 2.0**30]))
def test_moving_the_points_changes_no_distance_kernel(method, data, shift):
    X, kernel, V = draw_case(data, method, radial=True)
    assert (
        product_error(kernel_operator(X + shift, kernel, method=method) @ V, kernel(X), V) <= 1e-6
    )


@methods
@given(data=st.data(), unit=st.sampled_from([1e-12, 0.3, 1e12]))
def test_a_change_of_units_is_undone_by_gamma_or_scales_the_product(method, data, unit):
    X, kernel, V = draw_case(data, method)
    A, params = kernel(X), kernel.get_params()
    if "gamma" in params:
        params["gamma"] /= unit if isinstance(kernel, kernels.Exponential) else unit**2
    else:
        A *= unit ** (2 * params.get("exponent", 1))
    result = kernel_operator(X * unit, type(kernel)(**params), method=method) @ V
    assert product_error(result, A, V) <= 1e-6


@given(X=clouds(6, 120), gamma=gammas, tol=tols, seed=seeds)
def test_a_solve_inverts_the_laplacian(X, gamma, tol, seed):
    kernel, b = kernels.Student(gamma), np.random.default_rng(seed).normal(size=len(X))
    solution = KernelGraph(X, kernel, random_state=seed).solve(b, tol)
    L = laplacian(weights(X, kernel))
    assert energy_error(solution, pseudoinverse(L, b), L) <= tol


@given(X=clouds(6, 120), gamma=gammas, seed=seeds)
def test_a_sparsifier_is_a_symmetric_graph_without_loops(X, gamma, seed):
    H = KernelGraph(X, kernels.Student(gamma), random_state=seed).sparsify(0.6).toarray()
    assert_allclose(H, H.T, rtol=1e-12)
    assert H.min() >= 0 and not H.diagonal().any()
    assert_allclose(H.sum(axis=1), weights(X, kernels.Student(gamma)).sum(axis=1), rtol=0.6)
