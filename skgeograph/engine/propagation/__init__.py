"""Spreading known labels and targets over a graph, and choosing which node to label next."""
