"""
What lies between my measurements?
==================================

:class:`~skgeograph.KernelRidgeApprox` reconstructs a real terrain from scattered, noisy heights.
It chooses its own kernel and ridge, and says how sure it is of each prediction.
"""

# %%
# A survey with a gap
# -------------------
# The terrain ships with matplotlib. We measure three places in ten with an error of five metres,
# but hardly any in a disc in the middle.
import numpy as np
from matplotlib.cbook import get_sample_data

terrain = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::2, ::2].astype(float)
places, heights = np.indices(terrain.shape).reshape(2, -1).T.astype(float), terrain.ravel()

rng = np.random.default_rng(0)
in_gap = np.linalg.norm(places - places.mean(axis=0), axis=1) < 30
measured = rng.random(len(places)) < np.where(in_gap, 0.01, 0.3)
readings = heights[measured] + rng.normal(0, 5, measured.sum())

# %%
# Krige it
# --------
# The standard deviation is that of a new reading. Without the noise, it is that of the terrain.
from skgeograph import KernelRidgeApprox

model = KernelRidgeApprox(random_state=0).fit(places[measured], readings)
mean, std = model.predict(places, return_std=True)
std = np.sqrt(std**2 - model.noise_variance_)

errors = np.abs(mean - heights)
print(f"From {measured.sum():,} readings, it chose {model.kernel_}.")
print(f"{np.mean(errors < 1.96 * std):.0%} of the true heights lie in their 95% intervals.")

# %%
# The map, its uncertainty and its true error
# -------------------------------------------
import matplotlib.pyplot as plt

panels = {
    "Kriged height (m)": (mean, "terrain", None),
    "Standard deviation (m)": (std, "magma_r", std.max()),
    "True error (m)": (errors, "magma_r", std.max()),
}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, (title, (values, colors, top)) in zip(axes, panels.items()):
    image = ax.imshow(values.reshape(terrain.shape), cmap=colors, vmax=top)
    figure.colorbar(image, ax=ax, shrink=0.85)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
