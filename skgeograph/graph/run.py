"""The resources of one fit."""

from dataclasses import dataclass, field

import numpy as np
from joblib import Memory


@dataclass(frozen=True)
class Run:
    """The threads of a fit, its randomness, and the disk cache for its neighbours, if any."""

    n_threads: int
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    memory: Memory | None = None
