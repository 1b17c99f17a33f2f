"""Alternative specifications for the same labels, to test a likelihood and to rank it."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from sklearn_spatial._inference.specification import ChiSquare
from sklearn_spatial._inference.summary import quoted
from sklearn_spatial._linalg.algebra import independent_columns, inverse, inverse_root
from sklearn_spatial._linalg.newton import Report, silent
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._linalg.prior_terms import MaternTerm
from sklearn_spatial._models.likelihood.families.binary import Binary
from sklearn_spatial._models.likelihood.maximum import fit_likelihood
from sklearn_spatial._models.likelihood.problem import Likelihood, Maximum
from sklearn_spatial._types import Array

# A larger map is judged on this many of its units, in this many patches.
MOST_UNITS, _PATCHES = 20_000, 4
# Near a patch's boundary, a unit's label is left out if this share of its lag is missing.
_MISSING_SHARE = 0.03
_TOLERANCE = 1e-3
# A lag is doubted below this p-value, or if the errors model's AIC is lower by this much.
_LEVEL, _CLEARLY = 0.01, 4.0


def _patches(likelihood: Likelihood, lags: Array) -> tuple[Likelihood, Array]:
    """Return the likelihood of a few runs of units, which are numbered for locality, and those."""
    structure, labels = likelihood.graphs, likelihood.labels
    assert structure is not None
    n, size = len(labels.y), MOST_UNITS // _PATCHES
    labelled = np.ones(n, bool) if labels.labelled is None else labels.labelled
    centres = np.quantile(np.flatnonzero(labelled), (np.arange(_PATCHES) + 0.5) / _PATCHES)
    starts = np.clip(centres.astype(int) - size // 2, 0, n - size)
    units = np.unique(starts[:, None] + np.arange(size))
    graphs, missing = [graph[units][:, units] for graph in structure.matrices], np.zeros(len(units))
    strengths = np.abs(lags).reshape(len(graphs), -1).max(axis=1)
    for whole, graph, lag in zip(structure.matrices, graphs, strengths, strict=True):
        cut = whole[units].sum(axis=1) - graph.sum(axis=1)
        for _ in range(30):
            missing = np.maximum(missing, lag * (graph @ missing + cut))
    inside = labelled[units] & (missing <= max(_MISSING_SHARE, np.quantile(missing, 0.25)))
    part = replace(labels.at(units), labelled=inside)
    groups, limits = None, likelihood.limits
    if structure.groups is not None:
        present, groups = np.unique(structure.groups[units], return_inverse=True)
        limits = limits.reshape(len(graphs), -1)[:, present].ravel()
    terms = tuple(term.among(units) for term in likelihood.terms)
    structure = LagStructure(graphs, structure.has_errors, groups)
    return Likelihood(part, structure, limits, terms, likelihood.unit), units


class Alternatives:
    """Refits from a ``maximum``, or from the start without one. All are unpenalised."""

    def __init__(
        self, likelihood: Likelihood, maximum: Maximum | None, report: Report = silent
    ) -> None:
        assert likelihood.graphs is not None
        self._graph, self._report = likelihood.graphs.matrices[0], report
        self._units = np.arange(len(likelihood.labels.y))
        self.is_part = len(self._units) > MOST_UNITS
        self.is_refitted = self.is_part or bool(np.any(likelihood.labels.ridge))
        if self.is_part:
            lags = 0.6 * likelihood.limits if maximum is None else maximum.lags
            (likelihood, self._units), maximum = _patches(likelihood, lags), None
        assert likelihood.graphs is not None
        self._own = replace(likelihood, labels=replace(likelihood.labels, ridge=0.0))
        self._structure, self.n_units = likelihood.graphs, len(self._units)
        self.has_lag = len(self._structure.matrices) > self._structure.has_errors
        if maximum is None or self.is_refitted:
            maximum = fit_likelihood(self._own, tol=_TOLERANCE, start=maximum, report=report)
        self._maximum = replace(maximum, separated=False)

    def _refit(self, likelihood: Likelihood, **start: Array) -> Maximum:
        near = replace(self._maximum, **start)  # type: ignore[arg-type]
        return fit_likelihood(likelihood, tol=_TOLERANCE, start=near, report=self._report)

    def _ratio(self, larger: Maximum, degrees: int) -> ChiSquare:
        return ChiSquare(
            max(2 * (larger.log_likelihood - self._maximum.log_likelihood), 0), degrees
        )

    def _adding(self, columns: Array) -> tuple[ChiSquare, Array]:
        """Return the likelihood ratio for more features, and the latent mean that they add."""
        labels = self._own.labels
        X = labels.X
        both = np.hstack([X, columns - X @ (inverse(X.T @ X) @ (X.T @ columns))])
        sizes = np.append(np.zeros(X.shape[1]), 1e-16 * (columns**2).sum(axis=0))
        gram = both.T @ both
        new = (independent_columns(gram) & (np.diag(gram) > sizes))[X.shape[1] :]
        if not new.any():
            return ChiSquare(0.0, 0), np.zeros(len(X))
        added = both[:, X.shape[1] :][:, new]
        added = added @ inverse_root(added.T @ added / len(X))
        larger = self._refit(replace(self._own, labels=replace(labels, X=np.hstack([X, added]))))
        gained = added @ larger.beta[X.shape[1] :] if len(larger.beta) > X.shape[1] else 0 * X[:, 0]
        return self._ratio(larger, added.shape[1]), gained

    @cached_property
    def _two_lags(self) -> tuple[ChiSquare, bool]:
        """The test, and whether the features imply the stronger lag.

        If the mean ``A⁻¹Xβ`` had a lag of its own, it would move as if its neighbours' mean were
        one more feature.
        """
        prior = LagPrior(self._structure, self._maximum.lags)
        linear = self._own.labels.X @ self._maximum.beta
        if len(self._maximum.splines):
            linear += self._own.joint.basis @ self._maximum.splines
        mean = prior.solve_root(prior.whiten(linear))
        lagged = self._structure.matrices[0] @ mean
        test, gained = self._adding(lagged[:, None])
        return test, bool(gained @ lagged > 0)

    def lag_from_features(self) -> ChiSquare:
        return self._two_lags[0] if self.has_lag else ChiSquare(0.0, 0)

    def lagged_features(self, features: Array) -> ChiSquare:
        return self._adding(self._graph[self._units] @ features)[0]

    def residual_dependence(self) -> ChiSquare:
        """The likelihood ratio for correlated errors beside a lag, or the reverse."""
        structure, lags = self._structure, self._maximum.lags
        if len(structure.matrices) > 1:
            return ChiSquare(0.0, 0)
        both = LagStructure([structure.matrices[0]] * 2, True, structure.groups)
        start = np.concatenate([lags, 0 * lags][:: 1 if self.has_lag else -1])
        larger = replace(self._own, graphs=both, limits=np.tile(self._own.limits, 2))
        return self._ratio(self._refit(larger, lags=start), len(lags))

    def _aic(self, maximum: Maximum) -> float:
        count = self._own.estimated.sum() + len(maximum.lags) - len(self._maximum.lags)
        count += len(maximum.parameters) - len(self._maximum.parameters)
        return float(2 * (count - maximum.log_likelihood))

    @property
    def own_aic(self) -> float:
        return self._aic(self._maximum)

    @cached_property
    def errors_aic(self) -> float:
        """The AIC with correlated errors and no lag."""
        if not self.has_lag:
            return self.own_aic
        structure = self._structure.parts[-1] if self._structure.has_errors else self._structure
        structure, count = copy(structure), structure.n_groups
        structure.has_errors = True
        errors = replace(self._own, graphs=structure, limits=self._own.limits[-count:])
        lags = self._maximum.lags.reshape(-1, count) / self._own.limits.reshape(-1, count)
        return self._aic(self._refit(errors, lags=lags.max(axis=0) * errors.limits))

    @cached_property
    def nugget_aic(self) -> float | None:
        """The AIC with a nugget, if the outcome can have one."""
        labels = self._own.labels
        if not isinstance(labels.outcome, Binary):
            return None
        if labels.outcome.nugget:
            return self.own_aic
        labels = replace(labels, outcome=replace(labels.outcome, nugget=True))
        return self._aic(self._refit(replace(self._own, labels=labels), parameters=np.array([0.9])))

    def facts(self) -> dict[str, str]:
        facts: dict[str, str] = {}
        if self.is_refitted:
            where = f"on {self.n_units:,} of the units" if self.is_part else "without the penalty"
            facts[f"AIC {where}, as for the lines below"] = quoted(self.own_aic, ".2f")
        facts["AIC of the errors model"] = quoted(self.errors_aic, ".2f")
        if self.nugget_aic is not None:
            facts["AIC of the nugget model"] = quoted(self.nugget_aic, ".2f")
        if (test := self.lag_from_features()).degrees:
            facts["Test of the lag from features"] = quoted(test)
        return facts

    def doubts(self, errors_fit: str, stronger_fit: str) -> list[str]:
        """Say, if it is so, why the lag is no measure of spillover, and which fit to use."""
        if not self.has_lag:
            return []
        test, is_stronger = self._two_lags
        is_rejected = test.degrees > 0 and test.p_value < _LEVEL
        opening = "Do not read the lag, or the indirect effects, as a spillover: "
        if is_rejected and is_stronger:
            return [
                f"{opening}the neighbours' features imply a stronger lag than the likeness of "
                f"their outcomes does (p = {test.p_value:.2g}). Noise that does not spread makes "
                f"this fit understate the lag, and lagged features mimic it. Use {stronger_fit}, "
                "or add the lagged features with durbin=True."
            ]
        if is_rejected:
            reason = (
                "the neighbours' features imply a weaker lag than the likeness of their outcomes "
                f"does (p = {test.p_value:.2g})"
            )
        elif self.errors_aic < self.own_aic - _CLEARLY:
            reason = f"the errors model's AIC is lower by {self.own_aic - self.errors_aic:.1f}"
        else:
            return []
        cures = "; or keep W, and add random_effects=... for what zones share"
        if not any(isinstance(term, MaternTerm) for term in self._own.terms):
            cures += ", or field=MaternField(...) for a variable that is smooth over the map"
        return [
            f"{opening}{reason}. Neighbours may be alike because of correlated errors, or of a "
            f"variable that the model leaves out. Use {errors_fit}{cures}."
        ]
