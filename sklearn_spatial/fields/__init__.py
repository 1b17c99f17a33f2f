"""Continuous random fields, for the ``field`` parameter of the likelihood classes."""

from sklearn_spatial.fields._matern import MaternField

__all__ = ["MaternField"]
