"""Validation, threads, memory limits, progress, numba settings and pairwise distances."""
