"""Kept until the stack imports from ``identity``."""

from sklearn_spatial._data.identity import spreads

__all__ = ["spreads"]
