"""
Which rows should I label, and which labels are wrong?
======================================================

Labels are expensive, and some are mistaken. :class:`~skgeograph.LaplacianLabelPropagation` spreads
a few of them over 1,797 digits, says which rows to label next, and then finds the mistakes.
"""

# %%
# Label in rounds, on one graph
# -----------------------------
# The neighbours are found once, for all rounds. We start with one label of each digit, and add ten
# a round. The true classes stand in for the person who would give the labels.
import numpy as np
from sklearn.datasets import load_digits

from skgeograph import LaplacianLabelPropagation, NeighborGraph

X, y = load_digits(return_X_y=True)
graph = NeighborGraph().fit(X)
BATCH, ROUNDS = 10, 8


def suggested(model, known, rng):
    return model.suggest_rows(BATCH)


def at_random(model, known, rng):
    return rng.choice(np.flatnonzero(known < 0), BATCH, replace=False)


def accuracies(choose, seed):
    """The accuracy on the rows without a label, in each round."""
    rng, known = np.random.default_rng(seed), np.full(len(y), -1)
    for digit in range(10):
        known[rng.choice(np.flatnonzero(y == digit))] = digit
    for _ in range(ROUNDS):
        model = LaplacianLabelPropagation(random_state=0).fit(graph, known)
        yield np.mean((model.transduction_ == y)[known < 0])
        rows = choose(model, known, rng)
        known[rows] = y[rows]


# %%
# Suggested rows against random ones
# ----------------------------------
# The first labels matter, so each accuracy is a mean over five draws of them.
import matplotlib.pyplot as plt

_, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, choose in {"Suggested rows": suggested, "Random rows": at_random}.items():
    draws = [list(accuracies(choose, seed)) for seed in range(5)]
    ax.plot(10 + BATCH * np.arange(ROUNDS), np.mean(draws, axis=0), marker="o", label=name)
ax.set(xlabel="Labels", ylabel="Accuracy on the other rows")
ax.legend()
plt.show()

# %%
# Find the wrong labels
# ---------------------
# Now 200 rows have a label, and ten of those are wrong. ``held_out_score_`` is the share of the
# labels that the others confirm.
rng, known = np.random.default_rng(0), np.full(len(y), -1)
labelled = rng.choice(len(y), 200, replace=False)
known[labelled] = y[labelled]
known[labelled[:10]] = (y[labelled[:10]] + rng.integers(1, 10, 10)) % 10

model = LaplacianLabelPropagation(random_state=0).fit(graph, known)
suspects = model.find_label_issues()
print(f"The held-out score is {model.held_out_score_:.2f}.")
print(f"Of {len(suspects)} suspects, {np.sum(known[suspects] != y[suspects])} are wrong.")

# %%
# Under each suspect stand its given label, and the one that the other labels speak for.
_, axes = plt.subplots(1, len(suspects), figsize=(9, 1.3), layout="constrained")
for ax, row in zip(axes, suspects):
    guess = model.classes_[model.held_out_distributions_[row].argmax()]
    ax.imshow(X[row].reshape(8, 8), cmap="gray_r")
    ax.set(xticks=[], yticks=[], xlabel=f"{known[row]} → {guess}")
plt.show()
