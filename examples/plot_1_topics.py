"""
Which topics are in these texts?
================================

We embed the descriptions of the functions and classes in SciPy and scikit-learn, let
:class:`~skgeograph.SparsifiedSpectralClustering` find their topics and their noise, and name
each topic by its words. A second batch then adds topics, and leaves the first ones their numbers.

To use your own sentence embeddings, pass them as a ``.npy`` file, with a text file that has one
line for each row if you want names: ``python plot_1_topics.py vectors.npy texts.txt``.
"""

# %%
# Texts and their vectors
# -----------------------
# Latent semantic analysis needs no download. A neural encoder, such as
# ``sentence-transformers/all-MiniLM-L6-v2``, gives vectors that are used in the same way.
import importlib
import inspect
import sys
from pathlib import Path

import numpy as np
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer

MODULES = {
    "scipy": "fft integrate interpolate linalg ndimage optimize signal special stats",
    "sklearn": "cluster datasets ensemble linear_model metrics model_selection",
}


def descriptions():
    for package, names in MODULES.items():
        for module in (importlib.import_module(f"{package}.{name}") for name in names.split()):
            for name in module.__all__:
                yield " ".join((inspect.getdoc(vars(module).get(name)) or "").split()[:60])


words = TfidfVectorizer(
    stop_words="english", token_pattern=r"\b[a-zA-Z]{4,}\b", sublinear_tf=True, min_df=2
)
if len(sys.argv) > 1:
    X = np.load(sys.argv[1])
    texts = Path(sys.argv[2]).read_text(encoding="utf-8").splitlines() if sys.argv[2:] else None
else:
    texts = list(dict.fromkeys(filter(None, descriptions())))
    X = TruncatedSVD(100, random_state=0).fit_transform(words.fit_transform(texts))

# %%
# Find the topics of a first batch
# --------------------------------
# The direction of an embedding matters and its length does not, hence the cosine metric. Texts that
# belong to no topic get the label -1.
from skgeograph import SparsifiedSpectralClustering

first = 2 * len(X) // 3
model = SparsifiedSpectralClustering("auto", metric="cosine", mark_noise=True, random_state=0)
model.fit(X[:first])
print(f"{first:,} texts in {model.n_clusters_} topics, and {np.sum(model.labels_ < 0)} in none")

# %%
# Name them
# ---------
# A topic's name is the two words that are most overrepresented in it.
import matplotlib.pyplot as plt

from skgeograph.plot import ClusterDisplay, HierarchyDisplay


def topic_names(labels):
    if texts is None:
        return None
    weights, vocabulary = words.fit_transform(texts[: len(labels)]), words.get_feature_names_out()
    names = {}
    for topic in set(labels) - {-1}:
        excess = np.ravel(weights[labels == topic].mean(axis=0) - weights.mean(axis=0))
        names[topic] = "\n".join(vocabulary[np.argsort(-excess)[:2]])
    return names


# %%
# Each bar is a row of ``model.hierarchy_``. If the chosen topics are too fine or too coarse for
# you, take another with ``predict(X, level=...)``.
HierarchyDisplay.from_estimator(model, names=topic_names(model.labels_))
plt.show()

# %%
# A second batch arrives
# ----------------------
# It holds the rest of SciPy, and scikit-learn.
known = model.n_clusters_
model.partial_fit(X[first:])
print(f"{len(X) - first:,} more texts add {model.n_clusters_ - known} topics")

_, ax = plt.subplots(figsize=(10, 8), layout="constrained")
ClusterDisplay.from_estimator(model, X, names=topic_names(model.predict(X)), ax=ax)
plt.show()
