"""The process in which pynndescent runs. `_descent.py` starts this file as a script.

It reads pickles from its input: the parent's `sys.path`, the rows, the options, and then one list
length for each search. It answers each length with the neighbours that pynndescent found.
"""

import os
import pickle
import signal
import sys


def serve() -> None:
    """Answer requests until the parent closes the pipe."""
    # Compiled code never checks for Python's own handler.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # Whatever a library or the user's function prints must stay out of the answers.
    os.dup2(2, 1)
    sys.path[:] = pickle.load(requests)
    X = pickle.load(requests)
    options = pickle.load(requests)
    from pynndescent import NNDescent

    while requests.peek(1):  # type: ignore[union-attr]
        index = NNDescent(X, n_neighbors=pickle.load(requests), n_jobs=1, **options)
        pickle.dump(index.neighbor_graph[0], answers)
        answers.flush()


if __name__ == "__main__":
    serve()
