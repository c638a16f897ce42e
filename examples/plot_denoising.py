"""
Which kernel removes the most noise from digits?
================================================

Clean digits lie near a curved surface of few dimensions. :class:`~skgeograph.KernelPCAApprox`
learns coordinates on it, so mapping a noisy digit to those coordinates and back leaves most of the
noise behind. A grid search chooses the bandwidth and the number of components.
"""

# %%
# Clean digits to learn from, noisy ones to restore
# -------------------------------------------------
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

train, test = train_test_split(load_digits().data, test_size=0.3, random_state=0)


def add_noise(digits):
    """Grey levels run from 0 to 16. The seed gives every candidate the same noise."""
    return digits + np.random.default_rng(0).normal(scale=4, size=digits.shape)


def restore(model, digits):
    return model.inverse_transform(model.transform(digits))


def noise_removed(model, clean, y=None):
    noisy = add_noise(clean)
    return 1 - np.mean((restore(model, noisy) - clean) ** 2) / np.mean((noisy - clean) ** 2)


# %%
# Tuning the pipeline
# -------------------
# The score is the share of the noise that a round trip removes from held-out digits. Linear PCA
# gets the same search over its number of components.
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skgeograph import KernelPCAApprox


def tuned(step, grid):
    pipeline = Pipeline([("centre", StandardScaler(with_std=False)), ("pca", step)])
    return GridSearchCV(pipeline, grid, scoring=noise_removed, cv=3).fit(train)


searches = {
    "PCA": tuned(PCA(), {"pca__n_components": [8, 12, 16, 24, 32]}),
    "kernel PCA": tuned(
        KernelPCAApprox(fit_inverse_transform=True, random_state=0),
        {"pca__n_components": [16, 32], "pca__gamma": [1e-5, 1e-4, 1e-3]},
    ),
}
for name, search in searches.items():
    print(f"{name}: {search.best_params_} removes {search.score(test):.0%} of the noise")

# %%
# Digits that neither model has seen
# ----------------------------------
import matplotlib.pyplot as plt

rows = {"clean": test, "noisy": add_noise(test)}
for name, search in searches.items():
    rows[f"{name}\n(removes {search.score(test):.0%})"] = restore(search, rows["noisy"])

figure, axes = plt.subplots(len(rows), 10, figsize=(9, 3.4), layout="constrained")
for line, (name, digits) in zip(axes, rows.items()):
    for ax, digit in zip(line, digits):
        ax.imshow(digit.reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
        ax.set(xticks=[], yticks=[])
    line[0].set_ylabel(name, rotation=0, ha="right", va="center")
plt.show()
