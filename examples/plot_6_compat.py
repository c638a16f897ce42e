"""
How do I speed up a scikit-learn script without changing it?
============================================================

:mod:`skgeograph.compat` has scikit-learn's spectral and kernel estimators, with their signatures
and their answers. ``python -m skgeograph.compat script.py`` runs a script on them. Here
:func:`~skgeograph.compat.patch` does the same within a program.
"""

# %%
# The old script
# --------------
# It knows nothing of skgeograph.
import time

from sklearn.datasets import make_moons


def old_script(n):
    from sklearn.cluster import SpectralClustering

    X, _ = make_moons(n, noise=0.06, random_state=0)
    return SpectralClustering(2, gamma=30, random_state=0).fit_predict(X)


def timed(n):
    start = time.perf_counter()
    labels = old_script(n)
    return labels, time.perf_counter() - start


# %%
# Before and after
# ----------------
# scikit-learn stores the n × n matrix, so it gets only the smaller sizes. The first patched runs
# compile some loops and cache them, and are not timed.
from sklearn.metrics import adjusted_rand_score

from skgeograph import compat

before = {n: timed(n) for n in (1000, 2000, 4000)}
compat.patch()
sizes = (1000, 2000, 4000, 16_000, 64_000)
for n in sizes:
    old_script(n)
after = {n: timed(n) for n in sizes}
compat.unpatch()

for n in before:
    agreement = adjusted_rand_score(before[n][0], after[n][0])
    print(f"{n:,} rows: adjusted Rand index {agreement:.3f} between the two answers")

# %%
# The times
# ---------
import matplotlib.pyplot as plt

_, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, runs in {"scikit-learn": before, "with skgeograph.compat": after}.items():
    ax.loglog(list(runs), [seconds for _, seconds in runs.values()], marker="o", label=name)
ax.set(xlabel="Rows", ylabel="Seconds")
ax.legend()
plt.show()
