"""
How do I choose parameters without labels?
==========================================

The ``score`` of :class:`~skgeograph.SparsifiedSpectralClustering` needs no labels, so a grid
search can use it. Here it chooses the number of clusters and of neighbours for the digits.
"""

# %%
# Search
# ------
# The score compares fits on the same rows, so the one split trains and tests on all of them.
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV

from skgeograph import SparsifiedSpectralClustering

X, y = load_digits(return_X_y=True)
grid = {"n_clusters": [2, 4, 6, 8, 10, 12, 15, 20, 30], "n_neighbors": [8, 30]}
everything = np.arange(len(X))
search = GridSearchCV(
    SparsifiedSpectralClustering(random_state=0), grid, cv=[(everything, everything)]
).fit(X)
print(search.best_params_)

# %%
# Was it a good choice?
# ---------------------
# The digits do have labels, which the search never saw. They show how far the score can be
# trusted: it is a guide to the range, and need not peak exactly where the agreement does.
import matplotlib.pyplot as plt
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

agreements = [
    adjusted_rand_score(y, clone(search.estimator).set_params(**params).fit_predict(X))
    for params in search.cv_results_["params"]
]
curves = {
    "score, without labels": search.cv_results_["mean_test_score"],
    "Adjusted Rand index with the labels": agreements,
}
_, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, (title, values) in zip(axes, curves.items()):
    table = np.reshape(values, (len(grid["n_clusters"]), -1))
    ax.plot(grid["n_clusters"], table, marker="o", label=grid["n_neighbors"])
    ax.axvline(search.best_params_["n_clusters"], color="0.4", linestyle="--")
    ax.set(title=title, xlabel="n_clusters")
    ax.legend(title="n_neighbors")
plt.show()
