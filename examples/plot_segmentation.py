"""
Which pixels of a photograph belong together?
=============================================

Each of 273,280 pixels is a point, and their kernel matrix would take 600 GB.
:class:`~skgeograph.SparsifiedSpectralClustering` segments them all, by colour alone or by colour
and place.
"""

# %%
# Two descriptions of a pixel
# ---------------------------
# Colours run from 0 to 1. Places are scaled so that crossing the photograph counts as much as
# going from none of a colour to all of it.
import numpy as np
from sklearn.datasets import load_sample_image

photograph = load_sample_image("china.jpg") / 255
colors = photograph.reshape(-1, 3)
places = np.indices(photograph.shape[:2]).reshape(2, -1).T / max(photograph.shape)
descriptions = {"By colour": colors, "By colour and place": np.hstack([colors, places])}

# %%
# Cluster the pixels
# ------------------
from skgeograph import SparsifiedSpectralClustering

n_segments = 8
model = SparsifiedSpectralClustering(n_segments, random_state=0)
segmentations = {title: model.fit_predict(X) for title, X in descriptions.items()}

# %%
# The segments
# ------------
# The top row paints each segment in its mean colour, and the bottom row tells the segments apart.
# By colour alone, a segment may be scattered over the whole picture. With place, it tends to be
# one region.
import matplotlib.pyplot as plt

fig, axes = plt.subplots(2, 3, figsize=(11, 5.3), layout="constrained")
axes[0, 0].imshow(photograph)
axes[0, 0].set_title("The photograph")
for (top, bottom), (title, segments) in zip(axes.T[1:], segmentations.items()):
    means = np.array([colors[segments == segment].mean(axis=0) for segment in range(n_segments)])
    top.imshow(means[segments].reshape(photograph.shape))
    top.set_title(title)
    bottom.imshow(plt.colormaps["tab10"](segments.reshape(photograph.shape[:2])))
for ax in axes.flat:
    ax.set_axis_off()
plt.show()
