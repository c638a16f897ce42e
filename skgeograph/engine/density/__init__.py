"""Kernel density estimates: their shapes, their logarithms at any point, and their bandwidth."""
