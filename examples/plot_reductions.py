"""
Why are some kernels hard?
==========================

Alman, Chu, Schild and Song show that the operations on a kernel graph can stand in for one another,
and for a problem that is believed to need quadratic time. We run three of their reductions. Each
says: if this operation were fast for every kernel, so would that one be.
"""

# %%
# Adjacency products from Laplacian products
# ------------------------------------------
# Put a vector's values on one half of the points and zeros on the other. On the zero half, the
# Laplacian's degree term vanishes and leaves minus the adjacency product. The pairs within each
# half are left to a recursion, which costs a factor of log n in all.
import numpy as np

from skgeograph.engine import KernelGraph
from skgeograph.kernels import Gaussian, Student


def adjacency_from_laplacians(X, kernel, v):
    if len(X) == 1:
        return np.zeros(1)
    first = np.arange(len(X)) < len(X) // 2
    halves = KernelGraph(X, kernel).laplacian @ np.column_stack([v * first, v * ~first])
    across = -np.where(first, halves[:, 1], halves[:, 0])
    within = [adjacency_from_laplacians(X[half], kernel, v[half]) for half in (first, ~first)]
    return across + np.concatenate(within)


rng = np.random.default_rng(0)
X, v, kernel = rng.normal(size=(200, 8)), rng.normal(size=200), Student(gamma=1.0, power=2.0)
graph = KernelGraph(X, kernel, tol=1e-10, random_state=0)
adjacency_product = adjacency_from_laplacians(X, kernel, v)
print(f"Largest difference: {abs(adjacency_product - graph.adjacency @ v).max():.0e}")

# %%
# Products from solves
# --------------------
# A sparsifier H gives a rough product, ``b = L_H v``. One solve finds the vector of which b is the
# *exact* product, and what remains of v is smaller by a factor of eps. Repeat on the remainder.
# So a kernel with fast sparsifiers and fast solves has fast products too. Student kernels have
# fast sparsifiers in any dimension, and in many dimensions no fast accurate product is believed to
# exist: there, it is the solve that must be slow.
from scipy.sparse.csgraph import laplacian


def products_from_solves(graph, v, rounds):
    """Yield ever better values of L v, without asking the graph for a product."""
    sparse_laplacian, product = laplacian(graph.sparsify(0.5)), np.zeros(len(v))
    for _ in range(rounds):
        rough = sparse_laplacian @ v
        product = product + rough
        v = v - graph.solve(rough, tol=1e-9)
        yield product


laplacian_products = list(products_from_solves(graph, v, rounds=12))
exact = graph.laplacian @ v
errors = [np.linalg.norm(product - exact) / np.linalg.norm(exact) for product in laplacian_products]

# %%
# The closest pair from a sparsifier's cut
# ----------------------------------------
# Given two sets of binary codes, in how few bits does a code of one differ from a code of the
# other? With many bits, nothing much faster than trying all pairs is known. Take a Gaussian so
# steep that one pair at distance z outweighs all pairs at z + 1 together. The weight between the
# sets then spells out the answer, and a sparsifier keeps that weight. So no sparsifier can be fast
# for steep kernels on all such data. A Lipschitz kernel, such as Student, cannot single out one
# pair, and that is why it can be sparsified after a random projection has distorted the distances.


def cut_weight(A, B, kernel):
    H = KernelGraph(np.vstack([A, B]), kernel, random_state=0).sparsify(0.5)
    return H[: len(A), len(A) :].sum()


def closest_pair_distance(A, B):
    gamma = 3 * np.log(len(A) * len(B))
    return round(-np.log(cut_weight(A, B, Gaussian(gamma))) / gamma)


A, B = rng.integers(2, size=(2, 150, 48)).astype(float)
planted, instances = [1, 2, 3, 4, 5, 6], []
for bits in planted:
    near_copy = np.where(np.arange(48) < bits, 1 - A[0], A[0])
    instances.append((A, np.vstack([near_copy, B])))
found = [closest_pair_distance(*sets) for sets in instances]
gentle_cuts = np.array([cut_weight(*sets, kernel) for sets in instances])
print("Planted:", planted, "found:", found)

# %%
# What the reductions give
# ------------------------
import matplotlib.pyplot as plt

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
axes[0].semilogy(np.arange(1, len(errors) + 1), errors, "o-")
axes[0].set(title="A product from solves", xlabel="solves", ylabel="relative error")
axes[1].plot(planted, found, "o-")
axes[1].set(title="A steep kernel finds the closest pair", ylabel="distance read from the cut")
axes[2].plot(planted, gentle_cuts, "o-")
axes[2].set(title="A Lipschitz kernel hardly feels it", ylabel="weight of the cut")
axes[2].set_ylim(0, 1.5 * gentle_cuts.max())
for ax in axes[1:]:
    ax.set_xlabel("distance of the planted pair")
plt.show()
