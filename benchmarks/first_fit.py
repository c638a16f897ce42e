"""A new process with an empty numba cache, and the next one, beside pynndescent's first index."""

import os
import subprocess
import sys
import tempfile
import time

from ._harness import Table, installed

POINTS = "import numpy as np; X = np.random.default_rng(0).random(({n}, 2))\n"
FIT = "import skgeograph; skgeograph.SparsifiedSpectralClustering(2, kernel={kernel!r}).fit(X)"
PEER = "import pynndescent; pynndescent.NNDescent(X).neighbor_graph"


def process_seconds(code, runs):
    """The time of each of several new interpreters, which share a cache that starts empty."""
    times = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(runs):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)
            times.append(time.perf_counter() - start)
    return times


def run(options):
    n = options.size(20_000, 200)
    points = POINTS.format(n=n)
    table = Table(32, f"{n:,} x 2, with start-up", "first s", "second s")
    table.row("import alone", *process_seconds("import skgeograph", 2))
    first, second = process_seconds(points + FIT.format(kernel="auto"), 2)
    table.row("default clustering", first, second)
    table.row("Gaussian clustering", *process_seconds(points + FIT.format(kernel="rbf"), 2))
    # The peer compiles for about a minute at any size.
    if options.quick or not installed("pynndescent"):
        print("(pynndescent is left out: it is not installed, or --quick was given)")
        return
    (peer,) = process_seconds(points + PEER, 1)
    table.row("pynndescent's index", peer, None)
    print(f"\nOur first default fit takes {first / peer:.2f} of its time.")
