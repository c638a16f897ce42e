"""
How far do five labels a class go?
==================================

Of 1,797 digits we label only a few. A classifier sees just those.
:class:`~skgeograph.LaplacianLabelPropagation` also sees how the others lie between them.
"""

# %%
# Hide almost every label
# -----------------------
import numpy as np
from sklearn.datasets import load_digits

X, y = load_digits(return_X_y=True)


def keep(per_class, seed):
    rng, few = np.random.default_rng(seed), np.full(len(y), -1)
    for digit in range(10):
        few[rng.choice(np.flatnonzero(y == digit), per_class, replace=False)] = digit
    return few


# %%
# With and without the unlabelled rows
# ------------------------------------
# Which digits get a label matters, so each accuracy is a mean over five draws.
from sklearn.svm import SVC

from skgeograph import LaplacianLabelPropagation


def propagate(few):
    return LaplacianLabelPropagation(random_state=0).fit(X, few).transduction_


def classify(few):
    return SVC().fit(X[few >= 0], few[few >= 0]).predict(X)


def accuracy(method, per_class):
    draws = [keep(per_class, seed) for seed in range(5)]
    return np.mean([(method(few) == y)[few < 0].mean() for few in draws])


import matplotlib.pyplot as plt

counts = [2, 3, 5, 10, 20]
fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, method in {"Label propagation": propagate, "SVC on the labelled rows": classify}.items():
    scores = [accuracy(method, count) for count in counts]
    ax.plot(counts, scores, marker="o", label=name)
    print(f"{name}: {scores[counts.index(5)]:.3f} from five labels a class")
ax.set(xlabel="Labels a class", ylabel="Accuracy on the other rows", xticks=counts)
ax.legend()
plt.show()

# %%
# Which digit to label next
# -------------------------
# ``label_distributions_`` shows where the graph is least sure. Under each of those digits stand
# the guess and, in brackets, the truth.
model = LaplacianLabelPropagation(random_state=0).fit(X, keep(5, seed=0))
second, best = np.sort(model.label_distributions_, axis=1)[:, -2:].T
fig, axes = plt.subplots(1, 10, figsize=(9, 1.4), layout="constrained")
for ax, row in zip(axes, np.argsort(best - second)):
    ax.imshow(X[row].reshape(8, 8), cmap="gray_r")
    ax.set(xticks=[], yticks=[], xlabel=f"{model.transduction_[row]} ({y[row]})")
plt.show()
