"""Each kernel against its formula, and its facts against its values."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics.pairwise import pairwise_kernels

from skgeograph import kernels

# Each formula takes the squared distance, the inner product and the cosine.
FORMULAS = [
    (kernels.Gaussian(0.3), lambda z, s, c: np.exp(-0.3 * z)),
    (kernels.Exponential(0.7), lambda z, s, c: np.exp(-0.7 * z**0.5)),
    (kernels.Matern(2.0, 0.5), lambda z, s, c: np.exp(-(z**0.5) / 2)),
    (kernels.Matern(3**0.5), lambda z, s, c: (1 + z**0.5) * np.exp(-(z**0.5))),
    (kernels.Matern(1.0, np.inf), lambda z, s, c: np.exp(-z / 2)),
    (kernels.Student(0.4, 2.5), lambda z, s, c: 1 / (1 + 0.4 * z) ** 2.5),
    (kernels.Power(-0.5), lambda z, s, c: 1 / np.sqrt(z)),
    (kernels.Power(2), lambda z, s, c: z * z),
    (kernels.Log(1.5, 2.0), lambda z, s, c: np.log(z**1.5 + 2)),
    (kernels.Log(1.0, 0.0), lambda z, s, c: np.log(z)),
    (kernels.PiecewiseExponential(0.5, 3.0), lambda z, s, c: np.exp(-np.minimum(z / 2, 3))),
    (kernels.Threshold(2.5), lambda z, s, c: 1.0 * (z <= 6.25)),
    (kernels.RadialPolynomial([1, -2, 0.5]), lambda z, s, c: 1 - 2 * z + z * z / 2),
    (kernels.Radial(np.cos), lambda z, s, c: np.cos(z)),
    (kernels.Polynomial(3, 0.5, -1.0), lambda z, s, c: (s / 2 - 1) ** 3),
    (kernels.Polynomial(2, 0.5, 1.0), lambda z, s, c: (s / 2 + 1) ** 2),
    (kernels.Linear(), lambda z, s, c: s),
    (kernels.Cosine(), lambda z, s, c: c),
    (kernels.AbsInnerProduct(), lambda z, s, c: np.abs(s)),
    (kernels.NeuralTangent(), lambda z, s, c: s * (1 - np.arccos(c) / np.pi)),
]
KERNELS = [kernel for kernel, _ in FORMULAS]


def points(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d)) * np.sqrt(3 / d)


def having(condition):
    return pytest.mark.parametrize("kernel", [k for k in KERNELS if condition(k.facts)], ids=repr)


def test_every_kernel_has_a_formula_here():
    classes = {type(kernel).__name__ for kernel in KERNELS}
    assert classes == set(kernels.__all__) - {"Facts", "Kernel", "LocallyScaled"}


@pytest.mark.parametrize(("kernel", "formula"), FORMULAS, ids=map(repr, KERNELS))
@pytest.mark.parametrize("d", [3, 20])
def test_a_block_is_the_formula_for_dense_and_sparse_points(kernel, formula, d):
    X, Y = points(17, d), points(11, d, seed=1)
    inner = X @ Y.T
    cosines = inner / np.outer(np.linalg.norm(X, axis=1), np.linalg.norm(Y, axis=1))
    exact = formula(((X[:, None] - Y) ** 2).sum(axis=2), inner, cosines)
    for left, right in [(X, Y), (sp.csr_array(X), Y), (sp.coo_array(X), sp.csc_matrix(Y))]:
        assert_allclose(kernel(left, right), exact, rtol=1e-10, atol=1e-12)


@having(lambda facts: True)
def test_listed_pairs_and_the_diagonal_are_entries_of_the_block(kernel):
    X = points(15, 12)
    i, j = np.triu_indices(15, 1)
    assert_allclose(kernel.pairs(X, i, j), kernel(X)[i, j], rtol=1e-10, atol=1e-12)
    # Near a cosine of one, the block's angle has only half its digits.
    rtol = 1e-7 if kernel.facts.argument == "angle" else 1e-10
    assert_allclose(kernel.diagonal(X), np.diag(kernel(X)), rtol=rtol)


@pytest.mark.parametrize(
    ("kernel", "name", "params"),
    [
        (kernels.Gaussian(0.2), "rbf", {"gamma": 0.2}),
        (kernels.Polynomial(4, 0.2, 3.0), "poly", {"degree": 4, "gamma": 0.2, "coef0": 3.0}),
        (kernels.Linear(), "linear", {}),
        (kernels.Cosine(), "cosine", {}),
    ],
)
def test_kernels_that_scikit_learn_has_agree_with_it_even_on_a_zero_row(kernel, name, params):
    X = np.vstack([points(20, 5), np.zeros(5)])
    assert_allclose(kernel(X), pairwise_kernels(X, metric=name, **params), atol=1e-12)


@having(lambda facts: facts.nonnegative)
def test_a_nonnegative_kernel_has_no_negative_value(kernel):
    assert kernel(points(60, 3), points(60, 3, seed=1)).min() >= 0


@having(lambda facts: facts.positive_definite)
def test_a_positive_definite_kernel_has_no_negative_eigenvalue(kernel):
    values = np.linalg.eigvalsh(kernel(points(60, 3)))
    assert values[0] >= -1e-8 * values[-1]


@having(lambda facts: facts.trend != 0)
def test_a_profile_follows_its_trend(kernel):
    assert (kernel.facts.trend * np.diff(kernel.profile(np.geomspace(1e-3, 1e3, 200))) >= 0).all()


@having(lambda facts: facts.lipschitz is not None and np.isfinite(facts.lipschitz))
def test_a_profile_is_no_steeper_than_its_lipschitz_order(kernel):
    z = np.geomspace(1e-4, 1e4, 400)
    slopes = np.diff(np.log(kernel.profile(z))) / np.diff(np.log(z))
    assert np.abs(slopes).max() <= kernel.facts.lipschitz + 1e-9


@having(lambda facts: facts.coefficients is not None)
def test_a_polynomial_profile_has_the_stated_coefficients(kernel):
    t = np.linspace(0, 1, 9)
    assert_allclose(kernel.profile(t), polyval(t, kernel.facts.coefficients), atol=1e-14)


@having(lambda facts: facts.argument == "distance")
def test_a_kernel_is_singular_exactly_if_it_is_infinite_at_zero(kernel):
    assert kernel.facts.singular == np.isinf(kernel([[0.0]])[0, 0])


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
def test_close_points_far_from_the_origin_keep_their_distances(container):
    steps = np.random.default_rng(0).integers(-8, 8, size=(30, 20)) / 1024
    X = steps + 2.0**30 * (np.arange(30) % 2)[:, None]
    exact = ((X[:, None] - X) ** 2).sum(axis=2)
    assert_allclose(kernels.Power(1)(container(X)), exact, rtol=1e-11)


def test_a_threshold_includes_points_exactly_at_its_radius():
    X = np.eye(20) * 3 + 0.125
    X[0] += 4 * np.eye(20)[19] - 3 * np.eye(20)[0]
    assert_array_equal(kernels.Threshold(5.0)(X[:1], X[1:19]), 1)
    assert_array_equal(kernels.Threshold(np.nextafter(5, 0))(X[:1], X[1:19]), 0)


def test_a_logarithm_keeps_its_digits_for_close_points():
    assert_allclose(kernels.Log()([[0.0]], [[1e-10]]), 1e-20, rtol=1e-12)


def test_parameters_can_be_read_set_and_cloned():
    kernel = clone(kernels.Student(2.0, 3.0)).set_params(power=1.0)
    assert kernel.get_params() == {"gamma": 2.0, "power": 1.0}
    assert kernel([[0.0]], [[1.0]])[0, 0] == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (kernels.Gaussian(0), "gamma=0"),
        (kernels.Gaussian("scale"), "gamma='scale'"),
        (kernels.Exponential(np.inf), "gamma=inf"),
        (kernels.Student(1.0, -1.0), "power=-1"),
        (kernels.Matern([1.0, 0.0]), "length_scale"),
        (kernels.Matern(np.inf), "length_scale=inf"),
        (kernels.Matern([1.0, 2.0, 3.0]), "3 lengths, but the points have 2"),
        (kernels.Matern(1.0, 0.0), "nu=0"),
        (kernels.Matern(1.0, 50), "nu=np.inf"),
        (kernels.Power(np.nan), "exponent=nan"),
        (kernels.Log(1.0, -1.0), "offset=-1"),
        (kernels.PiecewiseExponential(1.0, 0.0), "cap=0"),
        (kernels.Threshold(True), "radius=True"),
        (kernels.RadialPolynomial([]), "coef"),
        (kernels.RadialPolynomial([1, np.nan]), r"coef\[1\]"),
        (kernels.Polynomial(2.5), "degree=2.5"),
        (kernels.Radial("cos"), "f='cos'"),
        (kernels.Radial(np.sum), "entry by entry"),
    ],
)
def test_a_bad_parameter_is_named(kernel, cause):
    with pytest.raises(ValueError, match=cause):
        kernel(points(3, 2))


def test_points_of_different_widths_are_refused():
    with pytest.raises(ValueError, match="2 features and Y has 3"):
        kernels.Gaussian()(points(3, 2), points(3, 3))
