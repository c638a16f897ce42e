"""Kernel expansions, and the regressions that fit them."""
