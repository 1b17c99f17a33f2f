"""Effects and intervals, for every model that has coefficients."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import Units
from sklearn_spatial._estimators.parameters import check_parameters
from sklearn_spatial._estimators.prediction import LagPredictor
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.derived import derived_caution
from sklearn_spatial._inference.effects import Contrast, Effects
from sklearn_spatial._inference.multiplier import ConstantMultiplier, Multiplier
from sklearn_spatial._inference.response import Prediction, Response, group_means
from sklearn_spatial._inference.variables import Variables
from sklearn_spatial._linalg.filter import SpatialFilter
from sklearn_spatial._linalg.newton import silent
from sklearn_spatial._models.gmm.problem import by_period
from sklearn_spatial._predict.joint import JointBatch, training_batch
from sklearn_spatial._predict.rowwise import RowwiseBatch, score_rowwise
from sklearn_spatial._rows.formula import Formula
from sklearn_spatial._types import Array

PENALTY = "ignoring the penalty's bias"


class Responsive(LagPredictor):
    """A subclass gives ``_inference``, which has the ``covariance`` of theta, and ``_response``."""

    def _inference(self) -> Any:
        raise NotImplementedError

    def _response(self, inference: Any) -> Response:
        raise NotImplementedError

    def _notes(self, inference: Any) -> list[str]:
        """Return doubts about the effects: cautions in the summary, and warnings elsewhere."""
        return []

    def _infer(self, alpha: float = 0.05) -> Any:
        check_is_fitted(self)
        check_parameters(self, self._rules)
        tables.reach(alpha)
        with self._progress() as report:
            inference = self._inference()
            if report is not silent:
                report("standard errors")
                inference.covariance  # noqa: B018
        return inference

    def _constant_spread(
        self, positions: Array, trained: Sequence[SpatialFilter] = ()
    ) -> Callable[[JointBatch, bool], Multiplier]:
        """Return the spread of lags at ``positions`` in theta, by period and graph.

        The ``trained`` filters, one for each period, may know their σ already.
        """
        fit = self._fit

        def multiplier(batch: JointBatch, precise: bool) -> Multiplier:
            n, codes = len(batch.origin), batch.period_codes
            present = np.zeros(1, int) if codes is None else np.unique(codes)
            is_trained = all(batch.graphs[name] is fit.training.graphs[name] for name in fit.linked)
            families = by_period(fit.filter(batch), codes, present)
            periods = [
                (
                    at,
                    (trained[t] if trained and is_trained and fit.linked else own).at(
                        fit.estimate.lags[t]
                    ),
                )
                for t, (at, own) in zip(present, families, strict=True)
            ]
            return ConstantMultiplier(
                periods, positions[np.zeros(n, int) if codes is None else codes], precise
            )

        return multiplier

    def _weights_at(self, batch: JointBatch) -> Array | None:
        """Return the rows' sampling weights, if the fit had some and the rows are its units.

        With the unlabelled units kept, the rows are the whole map, and no sample of it.
        """
        fit, origin = self._fit, batch.origin[batch.rows]
        is_whole = fit.settings.get("unlabelled") == "keep" and not fit.labelled.all()
        if not fit.is_weighted or is_whole or origin.min() < 0:
            return None
        return self._fit.weights[origin]  # type: ignore[index]

    def _trained(self) -> tuple[JointBatch, Variables]:
        """Return the training units, and their variables."""
        training = self._fit.training
        batch = training_batch(training)
        if isinstance(training.encoder, Formula):
            frame = training.encoder.training_frame().reindex(pd.RangeIndex(len(training.order)))
            variables = Variables(
                frame.iloc[training.order], list(frame), training.encoder.of_frame
            )
            return batch, variables
        features = training.own_features
        names = training.feature_names[: features.shape[1]]
        return batch, Variables(pd.DataFrame(features, copy=False), names)

    def _effects_at(
        self,
        inference: Any,
        batch: JointBatch,
        contrasts: Iterable[Contrast],
        alpha: float,
        groups: tables.Groups | None = None,
    ) -> pd.DataFrame:
        """Return the effects at the rows of a scene: their mean, or that of each of ``groups``."""
        response, training = self._response(inference), self._fit.training
        codes = np.zeros(len(batch.rows), int) if groups is None else groups.codes
        is_each = groups is not None and len(groups.labels) == len(codes)
        means = group_means(codes, None if is_each else self._weights_at(batch))
        multiplier = response.multiplier(
            batch, groups is not None and 100 * len(groups.labels) > len(codes)
        )
        prediction = Prediction(response, batch, multiplier, is_relative=True)
        effects = Effects(prediction, training.lagged, batch.graphs.get(training.lag_graph))
        with self._progress() as report:
            report("effects")
            found = effects.of(contrasts, means)
        table = tables.effects_table(found, inference.covariance, alpha, response.classes, groups)
        return self._marked(table, alpha)

    def _marked(self, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Record the intervals' level, and say in the table's corner if they ignore a penalty."""
        table.attrs["alpha"] = alpha
        if np.isfinite(self._fit.settings.get("C", np.inf)):
            table.columns.name = PENALTY
        return table

    def _derived(self) -> list[str]:
        """Return a sentence if the model was given columns that look made from others."""
        training = self._fit.training
        features, graph = training.own_features, training.graphs.get(training.lag_graph)
        if training.encoder is not None:
            return []
        return derived_caution(features, training.feature_names[: features.shape[1]], graph)

    def _warn_of_effects(self, inference: Any, derived: bool = False) -> None:
        for text in self._notes(inference) + (self._derived() if derived else []):
            warnings.warn(text, stacklevel=3)

    def predict_interval(self, X: Any, alpha: float = 0.05) -> Array:
        """Return an interval for each row: of its probability, or of a new outcome.

        A classifier's is that of the unconditional probability, which uses no neighbour's label.
        Its rows are scored alone or together, as in ``predict_proba``.
        A regressor's surrounds ``predict(X)``, and allows for the noise too, taken as normal.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, n_features)
            Training units, held-out units or new places.
        alpha : float, default=0.05
            The share of intervals that may miss.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_classes, 2)
            The lower and the upper end. With two classes, for ``classes_[1]``.
        """
        inference = self._infer(alpha)
        if not is_classifier(self):
            return self._outcome_interval(inference, X, alpha)
        response, ranks = self._response(inference), self._fit.ranks
        is_binary, is_rowwise = len(ranks) == 2, self._scores_alone()
        curve, back = replace(response.curve, columns=ranks[is_binary:]).unbounded()
        batch = self._training_scene() if is_rowwise else self._join(X)
        prediction = Prediction(
            replace(response, curve=curve), batch, response.multiplier(batch, True)
        )

        def each_row(of: Prediction, units: Units, rows: Any) -> tuple[Array, Array]:
            found = of.average(sparse.eye_array(len(of.level.columns), format="csr"))
            return found.values, self._widened(found.errors(inference.covariance), units, rows)

        def errors_alone(batch: RowwiseBatch) -> Array:
            self._tame(batch)
            return each_row(prediction.alone(batch, self._prior.gain), batch, slice(None))[1]

        if is_rowwise:
            centre = self._unconditional_scores(X)
            errors = score_rowwise(Matcher(self._fit.training), X, errors_alone, self._labelled)
        else:
            centre, errors = each_row(prediction, batch, batch.rows)
        ends = back(centre[..., None] + tables.reach(alpha) * errors[..., None] * [-1, 1])
        return ends[:, 0] if is_binary else ends

    def _unconditional_scores(self, X: Any) -> Array:
        """Return, for rows alone, the index of two classes or each class's log-odds."""
        model: Any = object.__new__(type(self))
        vars(model).update(vars(self), conditional=False, new_rows="alone")
        if len(self._fit.ranks) == 2:
            return model.decision_function(X)[:, None]
        return special.logit(np.clip(model.predict_proba(X), 1e-300, 1 - 1e-16))

    def _widened(self, errors: Array, units: Units, rows: Any) -> Array:
        """Add to the rows' errors, on the scale of the index, those of what is fitted locally."""
        return errors

    def _outcome_interval(self, inference: Any, X: Any, alpha: float) -> Array:
        raise NotImplementedError
