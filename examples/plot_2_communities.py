"""
Which communities does this network have?
=========================================

With ``kernel="precomputed"``, :class:`~skgeograph.SparsifiedSpectralClustering` takes the
adjacency matrix of a network, such as the result of ``networkx.to_scipy_sparse_array``.
"""

# %%
# A network with planted communities
# ----------------------------------
# The communities differ in size, and the nodes in how many links they have. One link in five
# goes to a random node.
import numpy as np
import scipy.sparse as sp

rng = np.random.default_rng(0)
sizes = np.array([400, 300, 250, 200, 150, 100, 60, 40])
planted = np.repeat(np.arange(len(sizes)), sizes)
n = len(planted)
tails = np.repeat(np.arange(n), 2 + rng.geometric(0.25, n))
inside = (np.cumsum(sizes) - sizes)[planted[tails]] + rng.integers(sizes[planted[tails]])
heads = np.where(rng.random(len(tails)) < 0.2, rng.integers(n, size=len(tails)), inside)
links = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(n, n))
W = links + links.T

# %%
# Find them, without being told how many
# --------------------------------------
from sklearn.metrics import adjusted_rand_score

from skgeograph import SparsifiedSpectralClustering

model = SparsifiedSpectralClustering("auto", kernel="precomputed", random_state=0).fit(W)
agreement = adjusted_rand_score(planted, model.labels_)
print(f"{model.n_clusters_} communities, adjusted Rand index {agreement:.2f}")

# %%
# The links, and the nodes in doubt
# ---------------------------------
# A node's confidence is the fraction of its links that stay in its community. The two pictures
# share one layout.
import matplotlib.pyplot as plt

from skgeograph.plot import ClusterDisplay, GraphDisplay

_, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
graph = GraphDisplay.from_estimator(model, W, ax=left)
ClusterDisplay.from_estimator(model, W, color_by="confidence", positions=graph.positions, ax=right)
plt.show()
