"""Multiply by, sparsify and solve a complete kernel graph without forming it."""

from ..utils.retired import register_retired_modules
from .graph import KernelGraph
from .gravity import gravity
from .operator import kernel_operator
from .plan import Plan, Step, plan

__all__ = ["KernelGraph", "Plan", "Step", "gravity", "kernel_operator", "plan"]

register_retired_modules()
