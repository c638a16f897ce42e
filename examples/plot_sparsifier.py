"""
Which edges of a complete graph matter?
=======================================

Under a kernel, 1,500 points are joined by more than a million weighted edges.
:meth:`~skgeograph.engine.KernelGraph.sparsify` keeps a few of them and raises their weights, so
that every cut, and every eigenvalue of the Laplacian, stays within a factor of ``1 ± eps``.
"""

# %%
# Two moons and a distant village
# -------------------------------
import numpy as np
from sklearn.datasets import make_moons

from skgeograph.engine import KernelGraph
from skgeograph.kernels import Student

village = [2.1, 1.2] + 0.06 * np.random.default_rng(0).normal(size=(100, 2))
X = np.vstack([make_moons(1400, noise=0.07, random_state=0)[0], village])
kernel, eps = Student(gamma=20.0, power=3.0), 0.5

graph = KernelGraph(X, kernel, random_state=0)
H = graph.sparsify(eps)
print(f"{H.nnz // 2:,} edges, with a spectral error of {graph.spectral_error(H):.2f}")

# %%
# The dense graph, for comparison only
# ------------------------------------
# The village is tied to the rest by less weight than any one of its points has, so drawing edges
# by weight alone could cut it off. The sparsifier finds such cuts and draws across them.
W = kernel(X)
np.fill_diagonal(W, 0)
print(f"Weight leaving the village: {W[1400:, :1400].sum():.3f} in the complete graph, ", end="")
print(f"{H[1400:, :1400].sum():.3f} in the sparsifier")


def spectrum(W):
    return np.linalg.eigvalsh(np.diag(W.sum(axis=1)) - W)[1:]


# %%
# Side by side
# ------------
import matplotlib.pyplot as plt
from matplotlib.collections import LineCollection


def draw(ax, W, title, most=30_000):
    """Darker lines are heavier. Of very many edges, a random choice is drawn."""
    i, j = np.nonzero(np.triu(W))
    ax.set(title=f"{title}: {len(i):,} edges", aspect="equal", xticks=[], yticks=[])
    shown = np.random.default_rng(0).permutation(len(i))[:most]
    i, j = i[shown], j[shown]
    darkness = np.clip(0.12 * W[i, j] ** 0.25, 0.03, 1)
    lines = np.stack([X[i], X[j]], axis=1)
    ax.add_collection(LineCollection(lines, color="C0", alpha=darkness, linewidth=0.5))
    ax.scatter(*X.T, s=2, color="black", linewidth=0, zorder=2)


figure, axes = plt.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
draw(axes[0], W, "Complete graph")
draw(axes[1], H.toarray(), "Sparsifier")
axes[2].axhspan(1 - eps, 1 + eps, color="0.92", label="promised")
axes[2].semilogx(np.arange(1, len(X)), spectrum(H.toarray()) / spectrum(W), ".", label="found")
axes[2].set(title="Eigenvalues, sparse over complete", xlabel="rank", ylim=(0.3, 1.7))
axes[2].legend(loc="upper right")
plt.show()
