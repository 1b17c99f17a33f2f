"""Endogenous features, their outside instruments, and the regression of the one on the other."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._inference.sandwich import observed_covariance
from sklearn_spatial._inference.specification import WEAK_INSTRUMENTS, ChiSquare
from sklearn_spatial._linalg.algebra import inverse, inverse_root
from sklearn_spatial._regression.design import make_design
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array

EXOGENEITY = "Exogeneity (Wald)"
STRENGTH = "Outside instruments (first-stage F)"


def endogenous_features(training: TrainingData, endogenous: Any) -> list[int]:
    """Return the positions of the features that ``endogenous`` names, or that are made of them."""
    names = [] if endogenous is None else names_in(endogenous) or list(endogenous)
    given = training.named_columns.get("instruments")
    if bool(names) != (given is not None):
        raise ValueError(
            "endogenous and instruments go together: name the features that are correlated with "
            "the error in the one, and in the other the columns of X that move only them."
        )
    own, found = training.feature_names[: training.own_features.shape[1]], set()
    formula = training.encoder if isinstance(training.encoder, Formula) else None
    for name in names:
        if given is not None and name in given.names:
            raise ValueError(f"{name!r} is both endogenous and an instrument. Name it only once.")
        if not isinstance(name, str) and formula is None and name in training.feature_columns:
            name = own[training.feature_columns.index(name)]
        aliases = [
            # A ColumnTransformer puts its step's name before a column's.
            [label, label.partition("__")[2]]
            if formula is None
            else [label, formula.terms[k], *formula.sources[k]]
            for k, label in enumerate(own)
        ]
        if not (matches := [k for k, each in enumerate(aliases) if name in each]):
            raise ValueError(
                f"endogenous names {name!r}, which is none of the model's features: "
                f"{examples(own, 8)}."
            )
        found.update(matches)
    return sorted(found)


@dataclass(frozen=True)
class FirstStage:
    """The regression of the features at ``positions`` on the others and on the instruments."""

    training: TrainingData
    positions: list[int]
    has_intercept: bool

    @classmethod
    def of(cls, training: TrainingData, settings: dict[str, Any]) -> "FirstStage | None":
        """Return the first stage of a fit, or None if no feature is endogenous."""
        if not (positions := endogenous_features(training, settings.get("endogenous"))):
            return None
        # A control function must have mean zero, or it would act as an intercept.
        has_intercept = settings.get("fit_intercept", True) or training.classes is not None
        return cls(training, positions, has_intercept)

    @property
    def names(self) -> list[str]:
        return [self.training.feature_names[k] for k in self.positions]

    @property
    def instruments(self) -> Array:
        return self.training.columns["instruments"]

    @cached_property
    def is_exogenous(self) -> Array:
        """Whether each feature is. The neighbours' mean of an endogenous feature is not."""
        sources = [*range(self.training.own_features.shape[1]), *self.training.lagged]
        return ~np.isin(sources, self.positions)

    @cached_property
    def weights(self) -> Array:
        """The units' weights. Without any, a unit that lacks a target counts too."""
        weights = self.training.weights
        return np.ones(len(self.training.y)) if weights is None else weights / weights.mean()

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        """Orthonormal columns that span the exogenous features, and then the instruments."""
        codes, weights = self.training.period_codes, self.weights
        columns = np.hstack([self.training.features[:, self.is_exogenous], self.instruments])
        design = make_design(columns, self.has_intercept, weights, codes).by_period(codes, weights)
        count = int(np.sum(~design.aliased[-self.instruments.shape[1] :]))
        own, outside = np.hsplit(design.matrix, [design.matrix.shape[1] - count])
        own = own @ inverse_root((weights * own.T) @ own)
        outside = outside - own @ ((weights * own.T) @ outside)
        return own, outside @ inverse_root((weights * outside.T) @ outside)

    @cached_property
    def basis(self) -> Array:
        """Columns, orthonormal under the weights, that span all regressors of this stage."""
        return np.hstack(self._bases)

    @property
    def outside(self) -> Array:
        """The columns of `basis` that the instruments add."""
        return self._bases[1]

    @cached_property
    def slopes(self) -> Array:
        """The coefficients of the endogenous features on `outside`."""
        return (self.weights * self.outside.T) @ self.training.features[:, self.positions]

    @property
    def spare(self) -> Array:
        """The combinations of the instruments that explain nothing of the endogenous features."""
        return self.outside @ np.linalg.svd(self.slopes)[0][:, len(self.positions) :]

    @cached_property
    def residuals(self) -> Array:
        values = self.training.features[:, self.positions]
        return values - self.basis @ ((self.weights * self.basis.T) @ values)

    def check(self) -> None:
        """Refuse instruments that cannot identify the coefficients."""
        count, given = self.outside.shape[1], self.training.named_columns["instruments"].names
        if count < len(self.positions):
            useless = (
                f", of which only {count} are neither constant nor linear combinations of the "
                "other columns"
            )
            raise ValueError(
                f"There are too few instruments: {len(given)} ({examples(given)})"
                f"{useless * (count < len(given))}, for {len(self.positions)} endogenous features "
                f"({examples(self.names)}). Each needs one. For a square or an interaction, add "
                "the same term of an instrument as a column."
            )
        values = self.training.features[:, self.positions]
        slopes = self.slopes
        sizes = np.sqrt(self.weights @ self.residuals**2 + np.sum(slopes**2, axis=0))
        if np.linalg.svd(slopes / np.maximum(sizes, 1e-300), compute_uv=False)[-1] < 1e-5:
            raise ValueError(
                f"The instruments explain nothing of {examples(self.names)}, or of a combination "
                "of them, beyond the other features. Name other instruments."
            )
        scaled = self.residuals / np.maximum(np.ptp(values, axis=0), 1e-300)
        if np.linalg.eigvalsh(scaled.T @ scaled / len(scaled))[0] < 1e-16 or not np.ptp(values):
            raise ValueError(
                f"The endogenous features ({examples(self.names)}), or a combination of them, are "
                "explained exactly by the instruments and the other features, so they cannot be "
                "endogenous. Is an instrument a copy of one?"
            )

    def strength(self, clusters: Array | None) -> float:
        """Return the least F statistic of the instruments, for one feature given the others.

        The conditioning is Sanderson and Windmeijer's. With clusters or weights, the statistic is
        Montiel Olea and Pflueger's effective F, which inverts no covariance.
        """
        outside, weights, (n, m) = self.outside, self.weights, self.residuals.shape
        slopes, q, found = self.slopes, outside.shape[1], []
        for j in range(m):
            others, contrast = np.arange(m) != j, np.ones(m)
            contrast[others] = -np.linalg.lstsq(slopes[:, others], slopes[:, j], rcond=None)[0]
            errors = weights * (self.residuals @ contrast)
            if clusters is None and self.training.weights is None:
                variance = errors @ errors / max(n - self.basis.shape[1], 1)
            else:
                variance = np.trace(observed_covariance(outside * errors[:, None], clusters)) / q
            found.append(np.sum((slopes @ contrast) ** 2) / (q - m + 1) / variance)
        return float(min(found))

    def cautions(self, clusters: Array | None) -> list[str]:
        text = (
            f"The outside instruments are weak (F under {WEAK_INSTRUMENTS:g}): they say little of "
            f"{examples(self.names)}. The estimates lean towards those that assume exogeneity, and "
            "the intervals and the test of exogeneity do not hold. Find stronger instruments."
        )
        return [text] * (self.strength(clusters) < WEAK_INSTRUMENTS)

    def invalid(self, overidentification: ChiSquare) -> list[str]:
        """Return a caution if the test of all the instruments rejects them."""
        text = (
            "The over-identification test rejects the model. An outside instrument may affect the "
            f"outcome by another way than through {examples(self.names)}."
        )
        return [text] * (overidentification.degrees > 0 and overidentification.p_value < 0.01)


def exogeneity_test(coefficients: Array, covariance: Array) -> ChiSquare:
    """Test that the first stage's residuals have no effect, given their ``coefficients``."""
    return ChiSquare(float(coefficients @ inverse(covariance) @ coefficients), len(coefficients))
