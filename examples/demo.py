"""Cluster, label and embed the digits, and segment a photograph; save the picture as demo.png.

All the data ships with scikit-learn.
"""

import time
from contextlib import contextmanager

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits, load_sample_image
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from skgeograph import KernelPCAApprox, LaplacianLabelPropagation, SparsifiedSpectralClustering
from skgeograph.plot import ClusterDisplay, EmbeddingDisplay

LABELS_PER_CLASS = 5
N_SEGMENTS = 6


@contextmanager
def step(what):
    print(f"{what:<52}", end="", flush=True)
    start = time.perf_counter()
    yield
    print(f"{time.perf_counter() - start:6.2f} s   ", end="")


def show_digits(axes):
    X, y = load_digits(return_X_y=True)

    with step(f"Cluster {len(X):,} digits, without being told the count"):
        clustering = SparsifiedSpectralClustering("auto", random_state=0).fit(X)
    agreement = adjusted_rand_score(y, clustering.labels_)
    print(f"{clustering.n_clusters_} clusters, adjusted Rand index {agreement:.3f}")

    rng, few = np.random.default_rng(0), np.full(len(y), -1)
    for digit in range(10):
        few[rng.choice(np.flatnonzero(y == digit), LABELS_PER_CLASS, replace=False)] = digit
    with step(f"Label them from {LABELS_PER_CLASS} labels a class"):
        labels = LaplacianLabelPropagation(random_state=0).fit(X, few).transduction_
    accuracy = np.mean(labels[few < 0] == y[few < 0])
    print(f"accuracy {accuracy:.3f} on the other rows")

    with step("Embed them in 10 kernel principal components"):
        pca = KernelPCAApprox(10, random_state=0)
        embedding = pca.fit_transform(X)
    kept = cross_val_score(KNeighborsClassifier(), embedding, y).mean()
    print(f"accuracy {kept:.3f} for nearest neighbours there")

    # Each cluster takes the name and the colour of its commonest digit.
    names = contingency_matrix(clustering.labels_, y).argmax(axis=1)
    digits = names[clustering.labels_]
    display = ClusterDisplay.from_estimator(clustering, X, digits, names=names, ax=axes[0])
    axes[0].get_legend().remove()
    axes[0].set_title(f"Clusters, by commonest digit (ARI {agreement:.2f})")
    title = f"From {LABELS_PER_CLASS} labels a class (accuracy {accuracy:.2f})"
    ClusterDisplay(display.positions, labels, title=title).plot(axes[1])
    EmbeddingDisplay(embedding, values=y, title="Kernel PCA, with the true classes").plot(axes[2])


def show_photograph(axes):
    photograph = load_sample_image("china.jpg") / 255
    pixels = photograph.reshape(-1, 3)

    with step(f"Segment all {len(pixels):,} pixels of a photograph by colour"):
        segments = SparsifiedSpectralClustering(N_SEGMENTS, random_state=0).fit_predict(pixels)
    colors = np.array([pixels[segments == segment].mean(axis=0) for segment in range(N_SEGMENTS)])
    explained = 1 - (pixels - colors[segments]).var(axis=0).sum() / pixels.var(axis=0).sum()
    print(f"{N_SEGMENTS} colours keep {explained:.1%} of the variance")
    print(f"The kernel matrix of those pixels would take {8 * len(pixels) ** 2 / 1e9:,.0f} GB.")

    panels = {
        f"{len(pixels):,} pixels": photograph,
        f"{N_SEGMENTS} segments, each in its mean colour": colors[segments],
    }
    for ax, (title, image) in zip(axes, panels.items()):
        ax.imshow(image.reshape(photograph.shape))
        ax.set_title(title)
        ax.set_axis_off()


def main():
    print("The first run also compiles some loops, which later runs load from a cache.\n")
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    top, bottom = figure.subfigures(2)
    show_digits(top.subplots(1, 3))
    show_photograph(bottom.subplots(1, 2))
    figure.savefig("demo.png")
    print("\nSaved demo.png")


if __name__ == "__main__":
    main()
