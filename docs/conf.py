"""Sphinx settings. The build needs no network."""

import re

import skgeograph

project = "skgeograph"
release = skgeograph.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"

# The docstrings give each type in words, and the templates list each method in full.
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"demo\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "alabaster"
html_theme_options = {
    "description": "scikit-learn estimators on complete kernel graphs that are never formed",
    "page_width": "1140px",
    "body_max_width": "none",
}
html_show_copyright = False


def escape_fitted_names(app, what, name, obj, options, lines):
    """In a shape such as ``(n_features_in_,)``, reST would take the name for a link."""
    lines[:] = [
        re.sub(r"(?<=\w)_(?=[,)])", r"\\_", line) if " of shape (" in line else line
        for line in lines
    ]


def setup(app):
    app.connect("autodoc-process-docstring", escape_fitted_names)
