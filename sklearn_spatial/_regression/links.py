"""The logit and probit links."""

from typing import Protocol

import numpy as np
from scipy import special

from sklearn_spatial._types import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Link(Protocol):
    """A symmetric distribution F with ``P(y = 1) = F(index)``."""

    name: str

    def cdf(self, index: Array) -> Array: ...

    def log_cdf(self, index: Array) -> Array: ...

    def log_pdf(self, index: Array) -> Array: ...

    def log_pdf_slope(self, index: Array) -> Array: ...

    def residuals(self, index: Array, y: Array) -> tuple[Array, Array]:
        """Return the generalised residual, and minus its derivative in the index."""


class _LogitLink:
    name = "logit"

    def cdf(self, index: Array) -> Array:
        return special.expit(index)

    def log_cdf(self, index: Array) -> Array:
        return np.minimum(index, 0) - np.log1p(np.exp(-np.abs(index)))

    def log_pdf(self, index: Array) -> Array:
        return 2 * self.log_cdf(index) - index

    def log_pdf_slope(self, index: Array) -> Array:
        return -np.tanh(index / 2)

    def residuals(self, index: Array, y: Array) -> tuple[Array, Array]:
        sign = 2.0 * y - 1
        error = 1 / (1 + np.exp(np.minimum(sign * index, 700)))
        return sign * error, error * (1 - error)


def inverse_mills_ratio(index: Array) -> Array:
    """Return φ/Φ. The scaled error function gives it without underflow in either tail."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


class _ProbitLink:
    name = "probit"

    def cdf(self, index: Array) -> Array:
        return special.ndtr(index)

    def log_cdf(self, index: Array) -> Array:
        return special.log_ndtr(index)

    def log_pdf(self, index: Array) -> Array:
        return -0.5 * index**2 - _LOG_ROOT_TWO_PI

    def log_pdf_slope(self, index: Array) -> Array:
        return -index

    def residuals(self, index: Array, y: Array) -> tuple[Array, Array]:
        sign = 2.0 * y - 1
        residual = sign * inverse_mills_ratio(sign * index)
        return residual, np.clip(residual * (residual + index), 0, 1)


LINKS: dict[str, Link] = {"logit": _LogitLink(), "probit": _ProbitLink()}


def residual_scale(link: Link, index: Array) -> Array:
    """Return ``f / (F (1 - F))``: the generalised residual is this times ``y - F``."""
    return np.exp(link.log_pdf(index) - link.log_cdf(index) - link.log_cdf(-index))


def information(link: Link, index: Array) -> Array:
    """Return ``f² / (F (1 - F))``, the variance of the generalised residual."""
    return np.exp(2 * link.log_pdf(index) - link.log_cdf(index) - link.log_cdf(-index))


def normal_scores(link: Link, index: Array) -> Array:
    """Return the probit index that has the same probability, kept within ±8."""
    tail = special.ndtri_exp(link.log_cdf(-np.abs(index)))
    return -np.sign(index) * np.maximum(tail, -8.0)
