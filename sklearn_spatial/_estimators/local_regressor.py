"""The linear model whose lag varies over the map."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._data.training import Units
from sklearn_spatial._estimators import lag_regressor, local
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.parameters import FLAG
from sklearn_spatial._estimators.record import LocalPart
from sklearn_spatial._linalg.newton import Report
from sklearn_spatial._linalg.varying import LOCAL_EDGE
from sklearn_spatial._models.linear.two_stage import LinearLagFit
from sklearn_spatial._models.local.linear import fit_local_linear
from sklearn_spatial._regression.design import Design
from sklearn_spatial._rows.table import Rows
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array

# Each unit keeps several arrays of its window's sums, local features by all features.
_MOST_SUMS = 100_000_000


def _listed(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list | tuple | np.ndarray | pd.Index) else [names]


def _names_columns(value: Any) -> bool:
    if value is None or FLAG[0](value):
        return True
    return all(isinstance(each, str | Integral) and not FLAG[0](each) for each in _listed(value))


@public("sklearn_spatial")
@documented(**lag_regressor.PASSAGES, **local.PASSAGES)
class LocalLagRegressor(local.LocalLagModel, lag_regressor.LinearLagModel):
    """Linear regression with a spatial lag that varies over the map.

    The model is Geniaux's "Spatial² Lag Model", ``y = ρ(place) Wy + α(place) + Xβ + ε``.
    The lag is instrumented inside a window around each place, and drawn towards its mean
    where the window says little. ``summary()`` tests whether it varies at all.

    Parameters
    ----------
    {W}
    {local}
    local_features : list of names or positions in ``X``, or True, optional
        The features whose coefficients vary over the map too; ``True`` takes all. They share
        the lag's window.
    quadratic : bool, default=False
        Whether the lag is also read from the likeness of neighbours' residuals. That
        sharpens it, above all where the features are weak; but it mistakes correlated noise for
        a lag, and a very wide window no longer gives two-stage least squares.
    {standardize}
    {instrument_order}
    {conditional}
    {new_rows}
    {verbose}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients of the columns that are features, or their means where they vary.
    local_coef_, local_coef_se_ : ndarray of shape (n_samples, n_local_features)
        The coefficients of ``local_features``, in that order, at each row of ``X``; and
        their errors, which are of the kind of ``rho_se_``.
    intercept_ : float
        The constant, or its mean over the training units.
    {local_attributes}

    Notes
    -----
    ``rho_`` may pass one. Predictions and effects cut it to a stable value, and make up the
    level that this loses.

    Examples
    --------
    >>> from sklearn_spatial import LocalLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> sample = make_local_lag_regression(1000, pattern="gradient", random_state=0)
    >>> model = LocalLagRegressor(sample.W, sample.coords, local_intercept=False)
    >>> model = model.fit(sample.data, sample.target)
    >>> model.rho_.shape, model.rho_se_.shape
    ((1000,), (1000,))
    """

    _rules = local.LocalLagModel._rules | {
        "local_features": (_names_columns, "a list of names or positions of columns, or True"),
        "quadratic": FLAG,
    }

    def __init__(
        self,
        W: Any = None,
        coords: Any = None,
        bandwidth: float | str = "cv",
        adaptive: bool = False,
        local_intercept: bool = True,
        *,
        local_features: Any = None,
        quadratic: bool = False,
        metric: str | None = None,
        standardize: bool = True,
        instrument_order: int | str = 2,
        conditional: bool = True,
        new_rows: str = "auto",
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    @documented()
    def fit(self, X: Any, y: Any, W: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model on the graph among the rows of ``X``.

        Parameters
        ----------
        {X_y}
        W : graph or recipe, optional
            Weights to use instead of the constructor's.
        {sample_weight}

        Returns
        -------
        self
        """
        with self._fitting_locally(X, y, W, sample_weight), self._progress() as report:
            design, features = self._design(), self._find_local_features(X)
            constant = self._fit_constant(design)
            if self._fit.linked or features:
                self._fit_locally(design, constant, features, report)
            self._store(design)
        return self

    def _find_local_features(self, X: Any) -> list[int]:
        """Return the positions of ``local_features`` among the features."""
        wanted, columns = self._fit.settings["local_features"], self._fit.training.feature_columns
        if wanted is None or FLAG[0](wanted):
            return list(range(len(columns))) if wanted else []
        rows, found = Rows(X), []
        for name in _listed(wanted):
            if (position := rows.position(name, "local_features")) not in columns:
                raise ValueError(
                    f"local_features names {name!r}, which is not a feature: it gives the units' "
                    "places or ids. To use it as both, add a copy of it to X."
                )
            found.append(columns.index(position))
        if len(set(found)) < len(found):
            raise ValueError(f"local_features names a column twice: {wanted!r}. Name each once.")
        return found

    def _fit_locally(
        self, design: Design, constant: LinearLagFit, features: list[int], report: Report
    ) -> None:
        fit, in_design = self._fit, np.cumsum(~design.aliased)
        n, p = design.matrix.shape
        if n * len(features) * p > _MOST_SUMS:
            raise ValueError(
                f"{len(features)} local_features among {p - 1} features need too much memory on "
                f"{n:,} rows: the product of the three may not pass {_MOST_SUMS:,}. Let fewer vary."
            )
        found = fit_local_linear(
            design,
            constant,
            self._graph(),
            self._smoothing(report),
            varying=[int(in_design[k]) for k in features if not design.aliased[k]],
            quadratic=fit.settings["quadratic"],
            weights=self._weights(),
        )
        to_user = design.to_user @ found.to_params[:-1, -found.surface.problem.local :]
        to_user = to_user[[0, *(1 + k for k in features)]]
        part = (found.surface, found.to_params, found.own_part, constant.lagged, features, to_user)
        self._keep(LocalPart(*part), found.params, found.bandwidth)
        if not found.settled:
            fit.warn(
                "The quadratic moment gave no settled estimate, so the fit does without it. That "
                "happens with a lag near one, or a very narrow window. Set quadratic=False.",
                ConvergenceWarning,
            )

    def _departures(self, deviations: Array) -> Array:
        """Return how far the intercept, and then each local coefficient, is from its mean."""
        part = self._fit.estimate.local
        to_user = (
            part.to_params[:1, -deviations.shape[1] :] if part.to_user is None else part.to_user
        )
        return deviations @ to_user.T

    def _departures_of(self, units: Units, origin: Array) -> tuple[list[int], Array]:
        if self._surface is None:
            return super()._departures_of(units, origin)
        departures = self._departures(self._deviations(units, origin))
        return self._fit.estimate.local.features, departures[:, 1:]

    def _slope_departures(self) -> tuple[list[int], Array]:
        return self._departures_of(self._fit.training, np.arange(len(self._fit.y)))

    @property
    def local_coef_(self) -> Array:
        """The coefficients of ``local_features`` at each training row."""
        check_is_fitted(self)
        features, departures = self._slope_departures()
        return (self.coef_[features] + departures)[np.argsort(self._fit.training.order)]

    @property
    def local_coef_se_(self) -> Array:
        """Their errors, computed when first asked for."""
        check_is_fitted(self)
        features, errors = self._slope_departures()
        if features:
            # Each coefficient is a multiple of one of the surface's.
            errors = self._errors(self._surface).total @ self._fit.estimate.local.to_user[1:].T
            errors[:, self._design().aliased[features]] = np.nan
        return errors[np.argsort(self._fit.training.order)]

    def _estimates(self, deviations: Array, features: Array) -> tuple[Array, Array]:
        """Return the local lags, and what the local intercepts and coefficients add."""
        departures, varying = self._departures(deviations), self._fit.estimate.local.features
        levels = departures[:, 0] + np.sum(departures[:, 1:] * features[:, varying], axis=1)
        return self._reported_lags(deviations), levels

    def _lags_and_levels(self, units: Units, graph: Any, origin: Array) -> tuple[Array, Array]:
        estimated, levels = self._estimates(self._deviations(units, origin), units.features)
        edge = max(LOCAL_EDGE * self._lag_unit, abs(self._fit.estimate.linear.stable[-1]))
        lags = np.clip(
            estimated + (self._fit.estimate.linear.stable[-1] - self._fit.estimate.params[-1]),
            -edge,
            edge,
        )
        # What a cut lag no longer carries over from the neighbours goes to the intercept.
        if (cut := lags != estimated).any():
            usual = self._surface.mean_at(
                self._points(units)[cut], self._fit.estimate.local.expanded_at
            )
            levels[cut] += (estimated - lags)[cut] * usual
        return lags, levels

    def _estimated_lags(self) -> Array:
        return self._reported_lags(self._surface.deviations)

    def _method(self) -> str:
        if self._surface is None:
            return "least squares"
        if self._surface.problem.evidence is not None:
            return "mixed local GMM, with instruments and a quadratic moment"
        return f"mixed local {'two-stage ' * bool(self._fit.linked)}least squares"

    def _varying_terms(self) -> list[str]:
        names = self._fit.training.feature_names
        return super()._varying_terms() + [names[k] for k in self._fit.estimate.local.features]

    def _residuals(self, design: Design) -> Array:
        if self._surface is None:
            return super()._residuals(design)
        lags, levels = self._estimates(self._surface.deviations, self._fit.training.features)
        return (
            self._fit.y
            - design.matrix @ self._fit.estimate.params[:-1]
            - lags * self._fit.estimate.local.expanded_at
            - levels
        )

    def _fit_facts(self, design: Design) -> dict[str, str]:
        facts = super()._fit_facts(design) | self._local_facts()
        for k, values in zip(self._slope_departures()[0], self.local_coef_.T, strict=True):
            name = self._fit.training.feature_names[k]
            facts[f"Local {name} (min, quartiles, max)"] = local.quartiles(values)
        return facts

    def _cautions(self, inference: Any) -> list[str]:
        cautions = super()._cautions(inference)
        if self._surface is not None:
            edge = max(LOCAL_EDGE * self._lag_unit, abs(self._fit.estimate.linear.stable[-1]))
            if beyond := np.sum(np.abs(self.rho_) > edge * (1 + 1e-6)):
                cautions.append(
                    f"The lag of {beyond:,} units is beyond ±{edge:.3g}. Predictions and effects "
                    "cut it there, to stay stable."
                )
        return cautions
