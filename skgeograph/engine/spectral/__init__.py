"""Eigenvectors of a graph Laplacian, and the partitions that come from them."""
