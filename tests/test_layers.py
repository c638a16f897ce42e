"""Imports point down the layers that docs/architecture.rst lists."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import skgeograph

PACKAGE = Path(skgeograph.__file__).parent
# Lowest first. A module belongs to the longest entry that its name starts with.
LAYERS = [
    "utils",
    "kernels",
    "engine.linalg",
    "engine.geometry",
    "engine.neighbors",
    "engine.multiply",
    "engine.sparsify",
    "engine.solve",
    "engine.plan",
    "engine.affinity",
    "engine.multilevel",
    "engine.spectral",
    "engine.clustering",
    "engine.propagation",
    "engine.regression",
    "engine.density",
    "engine.kernel_pca",
    "engine",
    "graph",
    "graph.blocks",
    "estimators._docs",
    "estimators._formats",
    "estimators._kernel_parameters",
    "estimators._lazy",
    "estimators._targets",
    "estimators._validation",
    "estimators._base",
    "estimators.neighbor_graph",
    "estimators._graph_base",
    "estimators",
    "estimators.inspection",
    "compat",
    "plot",
]
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def layer_of(parts):
    names = (".".join(parts[:length]) for length in (2, 1))
    return next(LAYERS.index(name) for name in names if name in LAYERS)


def imported_names(path):
    """The dotted name, as parts within the package, of everything that a module imports from it."""
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("skgeograph") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level:
            base = package[: len(package) - node.level + 1]
            module = node.module.split(".") if node.module else []
            yield from ((*base, *module, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("skgeograph"), "Use a relative import."


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.relative_to(PACKAGE).as_posix())
def test_a_module_imports_nothing_from_a_higher_layer(path):
    own = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
    assert [".".join(name) for name in imported_names(path) if layer_of(name) > own] == []


def test_no_modules_import_each_other_in_a_circle():
    def name_of(path):
        return path.relative_to(PACKAGE).with_suffix("").parts

    names = {name_of(path) for path in MODULES}
    imports = {
        name_of(path): {part for name in imported_names(path) for part in (name, name[:-1])} & names
        for path in MODULES
    }
    assert set(TopologicalSorter(imports).static_order()) == names
