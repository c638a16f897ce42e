"""
Which rows should I label?
==========================

Labels are expensive. :class:`~skgeograph.LaplacianLabelPropagation` spreads a few of them over
1,797 digits, and ``suggest_rows`` says which rows are most worth labelling next.
"""

# %%
# Label in rounds
# ---------------
# We start with one label of each digit, and add ten a round. The true classes stand in for the
# person who would give the labels.
import numpy as np
from sklearn.datasets import load_digits

from skgeograph import LaplacianLabelPropagation

X, y = load_digits(return_X_y=True)
BATCH, ROUNDS = 10, 7


def suggested(model, known, rng):
    return model.suggest_rows(BATCH)


def at_random(model, known, rng):
    return rng.choice(np.flatnonzero(known < 0), BATCH, replace=False)


def rounds(choose, seed):
    """The fitted model and the labels that it was given, in each round."""
    rng, known = np.random.default_rng(seed), np.full(len(y), -1)
    for digit in range(10):
        known[rng.choice(np.flatnonzero(y == digit))] = digit
    for _ in range(ROUNDS):
        model = LaplacianLabelPropagation(random_state=0).fit(X, known)
        yield model, known.copy()
        rows = choose(model, known, rng)
        known[rows] = y[rows]


# %%
# Suggested rows against random ones
# ----------------------------------
# The first labels matter, so each accuracy is a mean over five draws of them.
import matplotlib.pyplot as plt

_, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
counts = 10 + BATCH * np.arange(ROUNDS)
for name, choose in {"Suggested rows": suggested, "Random rows": at_random}.items():
    draws = [
        [np.mean((model.transduction_ == y)[known < 0]) for model, known in rounds(choose, seed)]
        for seed in range(5)
    ]
    ax.plot(counts, np.mean(draws, axis=0), marker="o", label=name)
ax.set(xlabel="Labels", ylabel="Accuracy on the other rows")
ax.legend()
plt.show()

# %%
# The first batch
# ---------------
# Under each suggested digit stand the model's guess and, in brackets, the truth.
model, _ = next(rounds(suggested, seed=0))
_, axes = plt.subplots(1, BATCH, figsize=(9, 1.4), layout="constrained")
for ax, row in zip(axes, model.suggest_rows(BATCH)):
    ax.imshow(X[row].reshape(8, 8), cmap="gray_r")
    ax.set(xticks=[], yticks=[], xlabel=f"{model.transduction_[row]} ({y[row]})")
plt.show()
