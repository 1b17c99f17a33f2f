"""What the models of classes with constant lags share, for two classes or many."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sklearn_spatial._estimators.labels import LAG_NAMES, flat_labels
from sklearn_spatial._estimators.prediction import BinaryClassifier, ConstantLagPredictor
from sklearn_spatial._estimators.record import ChoiceEstimate, Fit
from sklearn_spatial._estimators.tables import Tabulated, Terms
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.curves import BinaryCurve, Curve, MultinomialCurve
from sklearn_spatial._inference.response import Response
from sklearn_spatial._models.gmm.inference import ChoiceInference, MomentInference
from sklearn_spatial._models.gmm.influence import Influence
from sklearn_spatial._models.gmm.problem import Estimate, Problem, by_frequency, make_problem
from sklearn_spatial._models.gmm.user_scale import UserScale
from sklearn_spatial._predict.conditioning import fit_conditioning
from sklearn_spatial._rows.table import count_rows, examples
from sklearn_spatial._types import Array

MAX_CLASSES = 200


class ConstantLagModel(Tabulated, ConstantLagPredictor):
    """A classifier whose index is ``A⁻¹(α + Xβ) / σ``.

    A method of fitting gives ``fit``, ``_method`` and ``_influence``. A kind of outcome gives the
    shapes of the attributes and the labels of the tables.
    """

    cov_type: str

    def _influence(self, inference: MomentInference) -> list[Influence]:
        raise NotImplementedError

    def _shaped(self, by_class: Array) -> Array:
        """Return the rows of an attribute that has one for each class."""
        raise NotImplementedError

    def _term_labels(self, has_intercept: bool) -> Any:
        raise NotImplementedError

    def _curve(self) -> Curve:
        raise NotImplementedError

    @property
    def _effect_classes(self) -> Array | None:
        """The labels of the curve's columns, if there are several."""
        return None

    def _problem(self) -> Problem:
        fit, training = self._fit, self._fit.training
        names = ("fit_intercept", "instrument_order", "pool_lags", "C")
        options = {name: fit.settings[name] for name in names if name in fit.settings}
        return make_problem(
            training.features,
            fit.y,
            self._link,
            fit.filter(),
            codes=training.period_codes,
            weights=fit.weights,
            n_classes=len(self.classes_),
            **options,
        )

    def _pose(self, fit: Fit) -> Problem:
        """Return the problem, and warn of periods that cannot give all their parameters."""
        problem, periods = self._problem(), fit.training.periods
        if periods is None:
            return problem
        absent = np.array([period.counts[fit.ranks] == 0 for period in problem.periods])
        absent &= ~absent.all(axis=1, keepdims=True)
        if absent.any() and problem.design.has_intercept:
            pairs = [f"{self.classes_[c]} in {periods[t]}" for t, c in np.argwhere(absent)]
            fit.warn(
                f"Some classes do not occur in some periods ({examples(pairs)}). Their "
                "probability there is all but zero, and intercepts that involve them have no "
                "finite value and no standard error. Merge rare classes, or periods.",
                ConvergenceWarning,
            )
        for name, known in zip(fit.linked, problem.estimated[problem.lags_in_use].T, strict=True):
            if not known.all():
                fit.warn(
                    f"The lag on {name} is set to zero in periods that have no links among their "
                    f"training rows, or only one class: {examples(periods[~known])}."
                )
        return problem

    def _store(self, problem: Problem, estimate: Estimate, **more: Any) -> None:
        """Keep an estimate, set the public attributes, and warn of its troubles."""
        fit, theta, scale = self._fit, estimate.theta, self._scale(problem)
        strength = float(1 - np.prod(1 - problem.strength(theta), axis=1).min())
        fit.estimate = ChoiceEstimate(theta, theta[problem.lags_in_use], strength, **more)
        is_panel = fit.training.periods is not None
        intercepts = self._shaped(scale.intercepts @ theta)
        self.intercept_ = intercepts if is_panel else intercepts[:, 0]
        self.coef_ = np.ascontiguousarray(self._shaped((scale.coefficients @ theta).T))
        lags = dict(zip(fit.linked, fit.estimate.lags.T.copy(), strict=True))
        for weights, name in LAG_NAMES.items():
            if hasattr(self, weights):
                values = lags.get(weights, np.zeros(len(problem.periods)))
                setattr(self, f"{name}_", values if self._lag_periods else float(values[0]))
        self.n_iter_ = estimate.n_iter
        for trouble in estimate.troubles:
            fit.warn(trouble, ConvergenceWarning)

    def _learn_from_labels(self, problem: Problem, index: Array) -> None:
        fit = self._fit
        graphs = problem.filter.graphs if fit.settings["conditional"] else []
        fit.labels = fit_conditioning(
            graphs, fit.training.features, index, fit.y, self._link, fit.seed, weights=fit.weights
        )

    @property
    def _plain_name(self) -> str:
        return f"plain {'multinomial ' * (len(self.coef_) > 1)}{self._link.name}"

    @property
    def _periods(self) -> list[Any]:
        periods = self._fit.training.periods
        return [] if periods is None else list(pd.Index(periods))

    @property
    def _lag_periods(self) -> list[Any]:
        """The periods, if each has lags of its own."""
        return [] if self._fit.settings["pool_lags"] else self._periods

    @property
    def _base(self) -> int:
        """The position in ``classes_`` of the class that the tables compare the others with."""
        wanted, labels = self._fit.settings.get("base_class"), self.classes_.tolist()
        if wanted is None:
            return int(self._fit.shown[0])
        if wanted not in labels:
            raise ValueError(
                f"base_class is {wanted!r}, but the classes of y are {examples(labels, 8)}. Name "
                "one of them; in cross-validation, one that every fold has."
            )
        return labels.index(wanted)

    def _scale(self, problem: Problem) -> UserScale:
        return UserScale(problem, self._fit.ranks, self._base)

    @property
    def _listed(self) -> Array:
        """The classes that have rows in the coefficient table."""
        return self._fit.shown[self._fit.shown != self._base]

    def _inference(self) -> ChoiceInference:
        fit = self._fit
        return MomentInference(
            self._problem(),
            fit.estimate.theta,
            self._influence,
            cov_type=self.cov_type,
            seed=fit.seed,
            clusters=fit.clusters,
            is_weighted=fit.is_weighted,
        )

    def _terms(self, inference: ChoiceInference) -> Terms:
        scale = self._scale(inference.problem)
        labels = self._term_labels(inference.design.has_intercept)
        return Terms(
            labels, scale.table_rows(self._listed), scale.unbounded_intercepts(self._listed)
        )

    def _response(self, inference: ChoiceInference) -> Response:
        fit, problem = self._fit, inference.problem
        # Against the solver's first class, whose own column is zero.
        scale = UserScale(problem, np.arange(len(fit.ranks)))
        maps = scale.intercepts[1:].swapaxes(0, 1), scale.coefficients[:, 1:]
        trained = [period.filter for period in problem.periods if problem.has_links.all()]
        multiplier = self._constant_spread(problem.lags_in_use, trained)
        return Response(
            inference.theta, *maps, self._curve(), multiplier, self._own_part, self._effect_classes
        )


class BinaryLagModel(ConstantLagModel, BinaryClassifier):
    """``P(y = 1) = F(index)``."""

    def _shaped(self, by_class: Array) -> Array:
        return by_class[1:] - by_class[:1]

    def _term_labels(self, has_intercept: bool) -> Any:
        return flat_labels(self._fit, has_intercept)

    def _curve(self) -> Curve:
        return BinaryCurve(self._link, columns=self._fit.ranks[self._listed])

    def _outcome_facts(self) -> dict[str, str]:
        return binary_outcome(self.classes_, self._fit)


def binary_outcome(classes: Array, fit: Fit) -> dict[str, str]:
    """Return the summary's line on two classes."""
    negative, positive = classes[fit.shown].tolist()
    share = np.mean(fit.y[fit.labelled] == fit.ranks[fit.shown[1]])
    return {"Outcome": f"{positive!r} against {negative!r}, {share:.1%} of the labels"}


class MultinomialLagModel(ConstantLagModel):
    """``P(y = c) ∝ exp(index[c])``."""

    _effects_title = "Average effects on the probabilities"

    def _rank_classes(self, codes: Array) -> Array:
        classes, n = len(self.classes_), int(np.sum(codes >= 0))
        if classes > MAX_CLASSES:
            raise ValueError(
                f"y has {classes:,} classes in {count_rows(n)}, and the limit is {MAX_CLASSES}. If "
                "it is a quantity, such as a price, use SpatialLagRegressor. If not, merge rare "
                "classes."
            )
        return np.argsort(by_frequency(codes))

    def _shaped(self, by_class: Array) -> Array:
        return by_class

    def _term_labels(self, has_intercept: bool) -> Any:
        training, others = self._fit.training, list(pd.Index(self.classes_[self._listed]))
        times, lag_periods = self._periods or [""], self._lag_periods or [""]
        rows = [("intercept", c, t) for c in others for t in times] * has_intercept
        rows += [
            (name, c, "") for name in tables.feature_labels(training.feature_names) for c in others
        ]
        rows += [(LAG_NAMES[name], "", t) for name in self._fit.linked for t in lag_periods]
        index = tables.multi_index(rows, ["term", "class", "period"])
        return index.droplevel("period") if training.periods is None else index

    def _curve(self) -> Curve:
        return MultinomialCurve(columns=self._fit.ranks[self._fit.shown])

    @property
    def _effect_classes(self) -> Array:
        return self.classes_[self._fit.shown]

    def _effects(self, inference: Any, alpha: float, discrete: Any = None) -> pd.DataFrame:
        """Index the table as the coefficients' is, with the class after the feature."""
        table = super()._effects(inference, alpha, discrete).swaplevel()
        return table.iloc[np.argsort(table.index.codes[0], kind="stable")]

    @property
    def _counts(self) -> Array:
        return np.bincount(self._fit.y + 1, minlength=len(self.classes_) + 1)[self._fit.ranks + 1]

    def _outcome_facts(self) -> dict[str, str]:
        labels, counts = self.classes_.tolist(), self._counts
        return {
            "Outcome": f"{len(labels)} classes, against {labels[self._base]!r}",
            "Units by class": ", ".join(f"{labels[c]}: {counts[c]:,}" for c in self._fit.shown),
        }

    def _cautions(self, inference: Any) -> list[str]:
        """Name the classes, if any, that break the usual rule of ten units for each coefficient."""
        rare = self._counts < 10 * inference.design.matrix.shape[1]
        text = (
            f"Some classes have fewer than ten units for each of their coefficients: "
            f"{examples(self.classes_[rare])}. Their estimates and intervals are rough."
        )
        if rare[self._base]:
            text += (
                " All coefficients are against one of them: read the effects instead, or choose "
                "another base_class."
            )
        return super()._cautions(inference) + [text] * bool(rare.any())
