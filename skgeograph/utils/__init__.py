"""Validation, threads, memory limits, numba settings and pairwise distances."""
