"""Kept until the splitters import from ``coordinate_checks``."""

from sklearn_spatial._rows.coordinate_checks import warn_if_stretched

__all__ = ["warn_if_stretched"]
