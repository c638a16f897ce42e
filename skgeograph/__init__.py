"""scikit-learn estimators on complete kernel graphs that are never formed."""

__version__ = "0.1.0"
