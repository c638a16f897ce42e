"""Sparsifiers, sketches and measured errors, against the whole spectrum of the dense graph."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

from skgeograph import kernels
from skgeograph.engine.plan import choose_sparsifier
from skgeograph.engine.sparsify import (
    METHODS,
    Cloud,
    preferred_method,
    sketch,
    sparsify,
    spectral_error,
)
from skgeograph.engine.sparsify.samplers import _importance as _anchors
from skgeograph.engine.sparsify.samplers import inner_product
from skgeograph.engine.sparsify.verify import spot_check
from skgeograph.utils.parallel import single_threaded_blas

N = 400


@pytest.fixture(autouse=True)
def one_blas_thread():
    """Threads only slow the small dense eigenproblems down."""
    with single_threaded_blas():
        yield


def seeded(seed=0):
    return np.random.default_rng(seed)


def normal(d, n=N):
    return seeded().normal(size=(n, d))


def islands(d, gap):
    return normal(d) + gap * np.outer(np.arange(N) % 4, np.eye(d)[0])


def cloud_of(X, kernel, masses=None):
    return Cloud(X, kernel, masses, 1)


class DenseTruth:
    """Stands for both the maker of true operators and the operators that it makes."""

    def __init__(self, cloud):
        self.W = cloud.kernel(cloud.X) * np.outer(cloud.point_masses, cloud.point_masses)
        np.fill_diagonal(self.W, 0)
        self.degrees, self.products = self.W.sum(axis=1), 0

    def __call__(self, tol):
        return self

    def apply(self, V):
        self.products += 1
        return self.W @ V

    def eigenvalues(self, H):
        """Those of the pencil (L_H, L), with a slight ground in place of the null spaces."""
        scale = np.where(self.degrees > 0, self.degrees, 1) ** -0.5
        pencil = [
            (np.diag(A.sum(axis=1)) - A) * np.outer(scale, scale) + 1e-10 * np.eye(len(A))
            for A in (H.toarray(), self.W)
        ]
        return scipy.linalg.eigh(*pencil, eigvals_only=True)

    def error(self, H):
        return abs(self.eigenvalues(H) - 1).max()


MASSES = np.exp(2 * seeded(1).normal(size=N))
WORDS = sp.random_array((N, 300), density=0.03, format="csr", rng=seeded())
WITH_OUTLIER = np.vstack([normal(3, N - 1), [30, 0, 0]])
AXES = np.eye(8)[np.minimum(np.arange(N) // 10, 7)] + 1e-4 * normal(8)
CASES = {
    "weak cuts in boxes": ("wspd", cloud_of(islands(2, 8), kernels.Gaussian(1.0))),
    "singular": ("wspd", cloud_of(islands(3, 50), kernels.Power(-2.0))),
    "increasing in boxes": ("wspd", cloud_of(WITH_OUTLIER, kernels.Power(2.0))),
    "masses in boxes": ("wspd", cloud_of(normal(2) + 1e8, kernels.Student(1.0, 2.0), MASSES)),
    "a ring": ("wspd", cloud_of(normal(2), kernels.Radial(lambda z: np.exp(-9 * (z - 1) ** 2)))),
    "copies": ("wspd", cloud_of(normal(1, 10)[np.arange(N) % 10], kernels.Gaussian(5.0))),
    "projected islands": ("jl", cloud_of(islands(40, 60), kernels.Student(1.0, 2.0))),
    "projected outlier": ("jl", cloud_of(WITH_OUTLIER, kernels.Power(2.0))),
    "projected words": ("jl", cloud_of(WORDS, kernels.Log(1.0, 1.0), MASSES)),
    "weak cuts in shells": ("neighbors", cloud_of(islands(40, 12), kernels.Gaussian(0.15))),
    "threshold in shells": ("neighbors", cloud_of(islands(6, 30), kernels.Threshold(3.0))),
    "steep and unknown": ("neighbors", cloud_of(normal(5), kernels.Radial(lambda z: 50**-z))),
    "words in shells": ("neighbors", cloud_of(WORDS, kernels.Gaussian(1.0), MASSES)),
    "norms": ("inner_product", cloud_of(normal(6) * MASSES[:, None], kernels.AbsInnerProduct())),
    "axes": ("inner_product", cloud_of(AXES, kernels.AbsInnerProduct())),
    "cosines of words": ("inner_product", cloud_of(WORDS, kernels.Cosine())),
    "tangent": ("inner_product", cloud_of(abs(normal(5)), kernels.NeuralTangent(), MASSES)),
    "polynomial": ("inner_product", cloud_of(normal(4), kernels.Polynomial(2, 1.0, -1.0))),
}
ONE_OF_EACH = ["weak cuts in boxes", "projected islands", "weak cuts in shells", "axes"]


@pytest.mark.parametrize("case", CASES)
def test_sparsifier_keeps_eps_within_its_budget(case):
    method, cloud = CASES[case]
    truth = DenseTruth(cloud)
    H = sparsify(cloud, 0.5, method, seeded(), truth)
    assert H.indices.dtype == np.int32 and H.data.min() > 0 and not H.diagonal().any()
    assert (H != H.T).nnz == 0
    assert H.nnz / 2 <= N * np.log(N) / 0.5**2
    assert truth.error(H) <= 0.5
    assert truth.products <= 100


def orthogonal_groups(kind, d=80):
    """Groups about the axes of a random basis, so that no coordinate reveals them."""
    rng, groups = seeded(2), np.arange(N) % d
    X = np.eye(d)[groups] + 1e-7 * normal(d)
    if kind == "tilted":  # One member of each group carries nearly all of its cut.
        X[np.arange(d), np.roll(np.arange(d), 1)] += 0.02
    if kind == "subspaces":
        X += normal(d) * (np.arange(d) // 4 == groups[:, None] // 4)
    X = X @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    return X * MASSES[:, None] if kind == "lengths" else X


@pytest.mark.parametrize("kind", ["tight", "tilted", "subspaces", "lengths"])
def test_one_unchecked_sample_keeps_the_cuts_between_nearly_orthogonal_groups(kind):
    cloud = cloud_of(orthogonal_groups(kind), kernels.AbsInnerProduct())
    values = DenseTruth(cloud).eigenvalues(sketch(cloud, "inner_product", seeded()))
    assert values[-1] / values[0] <= 6


@pytest.mark.parametrize("case", ONE_OF_EACH)
def test_a_second_sample_can_stand_in_for_the_true_graph(case):
    method, cloud = CASES[case]
    assert DenseTruth(cloud).error(sparsify(cloud, 0.3, method, seeded(), None)) <= 0.3


@pytest.mark.parametrize("case", CASES)
def test_sketch_is_sparse_and_well_conditioned(case):
    method, cloud = CASES[case]
    H = sketch(cloud, method, seeded())
    values = DenseTruth(cloud).eigenvalues(H)
    assert H.nnz / 2 <= 20 * N
    assert values[-1] / values[0] <= 6


@pytest.mark.parametrize("method", ["wspd", "neighbors"])
@pytest.mark.parametrize(
    "kernel", [kernels.Threshold(0.3), kernels.Threshold(4.0), kernels.Gaussian(2.0)]
)
def test_sketch_has_the_components_of_the_graph(method, kernel):
    cloud = cloud_of(np.vstack([islands(2, 14), [0, 1e3]]), kernel)
    expected = connected_components(sp.csr_array(DenseTruth(cloud).W))[1]
    assert expected.max() > 0
    np.testing.assert_array_equal(
        connected_components(sketch(cloud, method, seeded()))[1], expected
    )


def test_sketch_keeps_a_cut_far_below_rounding():
    cloud = cloud_of(islands(2, 20), kernels.Gaussian(1.0))
    side = np.arange(N) % 4 < 2
    expected = DenseTruth(cloud).W[side][:, ~side].sum()
    assert 0 < expected < 1e-60
    assert 0.7 < sketch(cloud, "wspd", seeded())[side][:, ~side].sum() / expected < 1.4


def test_threads_do_not_change_a_checked_sparsifier():
    method, cloud = CASES["weak cuts in boxes"]
    one, two = (
        sparsify(replace(cloud, n_threads=k), 0.5, method, seeded(), DenseTruth(cloud))
        for k in (1, 2)
    )
    assert (one != two).nnz == 0


def test_cluster_means_that_are_too_many_to_keep_give_the_same_sketch(monkeypatch):
    cloud = cloud_of(orthogonal_groups("tilted"), kernels.AbsInnerProduct())
    kept = sketch(cloud, "inner_product", seeded())
    monkeypatch.setattr(inner_product, "_MAX_KEPT_MEANS", 0)
    assert abs(sketch(cloud, "inner_product", seeded()) - kept).max() <= 1e-9 * kept.max()


@pytest.mark.parametrize("method", METHODS)
def test_threads_do_not_change_a_large_sketch(method):
    kernel = kernels.AbsInnerProduct() if method == "inner_product" else kernels.Student(1.0, 2.0)
    cloud = cloud_of(normal(3, 5000), kernel)
    one, three = (sketch(replace(cloud, n_threads=k), method, seeded()) for k in (1, 3))
    assert (one != three).nnz == 0
    assert (one != sketch(cloud, method, seeded(1))).nnz > 0
    assert spot_check(cloud, one, seeded()) < 0.4


def test_even_weights_need_neighbours_only_within_blocks(monkeypatch):
    searched, search = [], _anchors.nearest_neighbors
    monkeypatch.setattr(_anchors, "_WHOLE_SEARCH", 100)
    monkeypatch.setattr(_anchors, "_BLOCK", 100)
    monkeypatch.setattr(
        _anchors,
        "nearest_neighbors",
        lambda X, **options: searched.append(len(X)) or search(X, **options),
    )
    cloud = cloud_of(normal(20), kernels.Power(-1.0))
    truth = DenseTruth(cloud)
    assert truth.error(sparsify(cloud, 0.5, "jl", seeded(), truth)) <= 0.5
    assert max(searched) == 100


@pytest.mark.parametrize("n", [1, 2, 20])
def test_a_tiny_graph_keeps_every_edge(n):
    cloud = cloud_of(normal(2, n), kernels.Gaussian(1.0), MASSES[:n])
    truth = DenseTruth(cloud)
    for H in sketch(cloud, "wspd", seeded()), sparsify(cloud, 0.5, "wspd", seeded(), truth):
        np.testing.assert_allclose(H.toarray(), truth.W)
        assert spectral_error(cloud, H, truth, seeded()) < 1e-4


def test_a_graph_without_edges_stays_empty():
    cloud = cloud_of(normal(2), kernels.Gaussian(1e15))
    assert sparsify(cloud, 0.5, "wspd", seeded(), DenseTruth(cloud)).nnz == 0


@pytest.mark.parametrize("spoil", [1.0, 0.0, 0.3, 2.5])
def test_measured_error_sees_a_spoilt_weak_cut(spoil):
    cloud = CASES["weak cuts in boxes"][1]
    truth, H = DenseTruth(cloud), sketch(cloud, "wspd", seeded()).tocoo()
    H.data[(H.row % 4 < 2) != (H.col % 4 < 2)] *= spoil
    H = H.tocsr()
    assert spectral_error(cloud, H, truth, seeded()) == pytest.approx(truth.error(H), abs=0.02)


def test_joining_two_components_is_a_huge_error():
    cloud = cloud_of(islands(2, 30), kernels.Threshold(4.0))
    truth = DenseTruth(cloud)
    W = truth.W.copy()
    W[0, 1] = W[1, 0] = 0.01
    assert spectral_error(cloud, sp.csr_array(W), truth, seeded()) > 100


def test_a_missed_eps_warns():
    cloud = cloud_of(normal(2), kernels.Gaussian(1.0))
    another_graph = DenseTruth(replace(cloud, kernel=kernels.Gaussian(20.0)))
    with pytest.warns(ConvergenceWarning, match="eps=0.5"):
        sparsify(cloud, 0.5, "wspd", seeded(), another_graph)


def test_an_eps_that_cannot_fit_is_refused_before_any_product():
    def truth(tol):
        pytest.fail("a product was set up")

    cloud = cloud_of(np.zeros((2_000_000, 1)), kernels.Gaussian(1.0))
    with pytest.raises(ValueError, match="eps"):
        sparsify(cloud, 1e-4, "wspd", seeded(), truth)


@pytest.mark.parametrize(
    "method, X, kernel, words",
    [
        ("wspd", normal(20), kernels.Gaussian(1.0), "neighbors"),
        ("jl", normal(20), kernels.Gaussian(1.0), "Lipschitz"),
        ("neighbors", normal(2), kernels.AbsInnerProduct(), "inner_product"),
        ("inner_product", normal(2), kernels.Gaussian(1.0), "wspd"),
        ("inner_product", normal(2), kernels.Linear(), "negative"),
        ("wspd", normal(2), kernels.Log(1.0, 0.5), "negative"),
        ("wspd", normal(2)[np.arange(N + 1) % N], kernels.Power(-1.0), "coincide"),
        ("jl", normal(9)[np.arange(N + 1) % N], kernels.Power(-1.0), "coincide"),
    ],
)
def test_what_cannot_be_sparsified_is_refused_with_the_cause(method, X, kernel, words):
    with pytest.raises(ValueError, match=words):
        cloud = cloud_of(X, kernel)
        sketch(cloud, choose_sparsifier(cloud, method), seeded())


@pytest.mark.parametrize("d", [1, 4, 5, 100])
def test_the_preferred_method_always_suits(d):
    for kernel in kernels.Threshold(1.0), kernels.Radial(np.sqrt), kernels.Cosine():
        cloud = cloud_of(normal(d), kernel)
        assert METHODS[preferred_method(cloud)].unsupported_reason(cloud) is None
