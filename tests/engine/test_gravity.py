import numpy as np
import pytest

from skgeograph.engine import gravity
from skgeograph.engine.multiply.multipole._far import FarField


def bodies(n, d):
    rng = np.random.default_rng(d)
    return rng.normal(size=(n, d)), rng.random(n) + 0.5


def assert_close(X, masses, softening, tol):
    forces = gravity(X, masses, softening=softening, tol=tol)
    for i in range(0, len(X), len(X) // 25):
        others = np.arange(len(X)) != i
        arms = X[others] - X[i]
        strengths = masses[others] / ((arms**2).sum(axis=1) + softening**2) ** 1.5
        pulls = masses[i] * strengths[:, None] * arms
        error = np.linalg.norm(forces[i] - pulls.sum(axis=0))
        assert error <= tol * np.linalg.norm(pulls, axis=1).sum()


@pytest.mark.parametrize(
    "d, softening, tol", [(1, 0, 1e-10), (2, 0, 1e-8), (2, 5.0, 1e-8), (3, 0.01, 1e-2)]
)
def test_expansions_keep_tol(monkeypatch, d, softening, tol):
    calls, add_pull = [], FarField.add_pull
    monkeypatch.setattr(FarField, "add_pull", lambda *args: calls.append(add_pull(*args)))
    assert_close(*bodies(10_000, d), softening, tol)
    assert calls


@pytest.mark.parametrize("d, tol", [(5, 1e-6), (2, 1e-13)])
def test_every_pair_is_summed_where_expansions_cannot_serve(d, tol):
    assert_close(*bodies(700, d), 0.1, tol)


def test_two_galaxies_far_from_the_origin_and_each_other_lose_no_digits():
    X, masses = bodies(12_000, 2)
    X[::2] += 1e10
    assert_close(X + 1e9, masses, 1e-12, 1e-9)


@pytest.mark.parametrize("exponent", [-400, 400])
def test_units_do_not_matter(exponent):
    X, masses = bodies(100, 3)
    scaled = gravity(np.ldexp(X, exponent), masses)
    np.testing.assert_array_equal(np.ldexp(scaled, 2 * exponent), gravity(X, masses))


def test_coincident_bodies_with_softening_do_not_pull_each_other():
    X = np.array([[0.0, 7.0], [0.0, 7.0], [2.0, 7.0]])
    X.flags.writeable = False
    forces = gravity(X, [1, 3, 4], softening=1e-200)
    np.testing.assert_allclose(forces, [[1, 0], [3, 0], [-4, 0]])
    np.testing.assert_array_equal(gravity(X[:2], [1, 3], softening=1.0), 0)


@pytest.mark.parametrize(
    "X, masses, options, words",
    [
        ([[0.0], [0.0]], [1, 1], {}, "coincide"),
        ([[0.0], [np.nan]], [1, 1], {}, "NaN"),
        ([[0.0], [1.0]], [1, np.inf], {}, "masses"),
        ([[0.0], [1.0]], [1, 1, 1], {}, "masses"),
        ([[0.0], [1.0]], [1, 1], {"softening": -1}, "softening"),
        ([[0.0], [1.0]], [1, 1], {"tol": 0}, "tol"),
        ([[0.0], [1e-200]], [1, 1], {}, "overflow"),
    ],
)
def test_bad_input_is_refused(X, masses, options, words):
    with pytest.raises(ValueError, match=words):
        gravity(X, masses, **options)
