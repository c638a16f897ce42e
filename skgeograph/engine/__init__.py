"""Multiply by, sparsify and solve a complete kernel graph without forming it."""
