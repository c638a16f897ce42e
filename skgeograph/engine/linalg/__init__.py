"""Iterative and direct solvers for matrices and operators. They know no kernel."""
