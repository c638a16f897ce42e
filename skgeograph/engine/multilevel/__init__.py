"""Multilevel clustering: contract a graph, cluster the small one, and carry the labels back."""
