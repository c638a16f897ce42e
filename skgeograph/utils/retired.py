"""Stand-ins for the private classes that an operator saved in format 1 names.

Such a pickle holds the whole set-up of its product. `KernelOperator` keeps only the problem from
it and sets the product up again, so the other objects need only load.
"""

import sys
from types import ModuleType
from typing import Any, Self

_RETIRED_CLASSES = {
    "_gauss_cost": ("Accuracy", "Crowd", "_Census"),
    "_gauss_grid": ("Shape",),
    "_gauss_layout": ("Boxes", "Layout"),
    "_gauss_passes": ("Expansions", "Pieces", "Routes"),
    "_gauss_transform": ("Sources", "Transform"),
    "_polynomial_features": ("Features", "LinearFeatures", "Recipe"),
    "_polynomial_form": ("Form", "Side"),
}


class Discarded:
    """An object that takes any saved fields, and is never used."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls)


def register_retired_modules() -> None:
    """Let `pickle` find each retired class under its old name."""
    for name, classes in _RETIRED_CLASSES.items():
        module = ModuleType(f"skgeograph.engine.multiply.{name}")
        vars(module).update(dict.fromkeys(classes, Discarded))
        sys.modules[module.__name__] = module
