"""The public names and signatures, which programs rely on.

A line of ``public_names.txt`` may gain parameters that have defaults, and lines may be added.
``python tests/test_public_names.py`` prints today's list.
"""

import importlib
import inspect
from pathlib import Path

from skgeograph.kernels import Kernel

# The signatures of skgeograph.compat are scikit-learn's, so tests/compat compares those.
MODULES = ["skgeograph", "skgeograph.engine", "skgeograph.kernels", "skgeograph.plot"]


def signature(function):
    """The parameters and their defaults, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def members(cls):
    """The public members that this package defines, but not those that every kernel has."""
    if issubclass(cls, Kernel) and cls is not Kernel:
        return []
    owners = [base for base in cls.__mro__ if base.__module__.startswith("skgeograph")]
    names = {name for base in owners for name in vars(base) if not name.startswith("_")}
    # scikit-learn adds the methods that request metadata.
    return sorted(name for name in names if not name.endswith("_request"))


def public_lines():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            yield f"{title}{signature(value)}" if callable(value) else title
            for member in members(value) if inspect.isclass(value) else ():
                found = getattr(value, member)
                yield f"{title}.{member}{signature(found) if inspect.isroutine(found) else ''}"


def test_the_public_names_and_signatures_are_the_pinned_ones():
    pinned = Path(__file__).with_name("public_names.txt").read_text().splitlines()
    assert list(public_lines()) == pinned


if __name__ == "__main__":
    print("\n".join(public_lines()))
