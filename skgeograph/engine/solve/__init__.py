"""The interface of a graph, its Laplacian systems, and its effective resistances."""
