"""
Does a cold disc of stars stay smooth?
======================================

Every star of a flat galaxy starts on the circular orbit that balances the pull of all the others.
We follow 20,000 of them with :func:`~skgeograph.engine.gravity`, which sums the 200 million pairs
of each step in time linear in the number of stars.
"""

# %%
# A disc in balance
# -----------------
# The disc has unit mass and its density falls smoothly to zero at radius 1. Such a disc can
# rotate rigidly, so one angular speed, fitted to the inward pull, suits every star.
import numpy as np

from skgeograph.engine import gravity

rng = np.random.default_rng(0)
n_stars, softening = 20_000, 0.03
radius = np.sqrt(1 - rng.random(n_stars) ** (2 / 3))
angle = rng.uniform(0, 2 * np.pi, n_stars)
X = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
masses = np.full(n_stars, 1 / n_stars)


def acceleration(X):
    return gravity(X, masses, softening=softening, tol=1e-2) / masses[:, None]


pull = acceleration(X)
angular_speed = np.sqrt(-(pull * X).sum() / (X * X).sum())
velocity = angular_speed * np.column_stack([-X[:, 1], X[:, 0]])

# %%
# Leapfrog steps
# --------------
# Each pair pulls both ways with the same approximate strength, so even at a loose ``tol`` the
# total momentum is kept to rounding.
step, snapshots = 0.03, {0.0: X}
momentum = masses @ velocity
for count in range(1, 31):
    velocity = velocity + step / 2 * pull
    X = X + step * velocity
    pull = acceleration(X)
    velocity = velocity + step / 2 * pull
    if count % 15 == 0:
        snapshots[count * step * angular_speed / (2 * np.pi)] = X
print(f"Change in momentum: {np.linalg.norm(masses @ velocity - momentum):.0e}")

# %%
# It does not
# -----------
# With no random motion to resist it, each chance excess of stars draws in more. The disc breaks
# into filaments and clumps well before it has turned once.
import matplotlib.pyplot as plt

fig, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
for ax, (turns, positions) in zip(axes, snapshots.items()):
    ax.scatter(*positions.T, s=1, alpha=0.4, linewidths=0, color="midnightblue")
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_title(f"After {turns:.2f} turns" if turns else "At the start")
    ax.set_axis_off()
plt.show()
