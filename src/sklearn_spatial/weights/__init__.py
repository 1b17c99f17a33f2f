"""Recipes that say which units are neighbours."""

from sklearn_spatial.weights._distance import KernelWeights, KNNWeights, RadiusWeights

__all__ = ["KNNWeights", "KernelWeights", "RadiusWeights"]
