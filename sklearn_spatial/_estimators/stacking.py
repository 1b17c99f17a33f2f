"""Any classifier, stacked with what the neighbours' labels say."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._data.training import Encode, Units
from sklearn_spatial._estimators.docstrings import documented
from sklearn_spatial._estimators.predictor import SpatialClassifier
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._estimators.stack_summary import summarise
from sklearn_spatial._graph.order import lexical_order
from sklearn_spatial._inference.summary import Summary
from sklearn_spatial._models.stacking.encoding import Encoding
from sklearn_spatial._models.stacking.evidence import Twins
from sklearn_spatial._models.stacking.fitting import fit_stack
from sklearn_spatial._models.stacking.scales import Queries, Surroundings
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.other_map import other_map
from sklearn_spatial._predict.rowwise import RowwiseBatch, representatives, score_rowwise
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._stored.format import public
from sklearn_spatial._types import Array


def _check_estimator(estimator: Any) -> None:
    name = type(estimator).__name__
    if isinstance(estimator, type) or not (
        hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator)
    ):
        raise ValueError(
            "The 'estimator' parameter of SpatialStackingClassifier must be None or an instance "
            f"of a scikit-learn classifier. Got {name} instead. Weights go by keyword: W=..."
        )
    if isinstance(estimator, SpatialClassifier) and estimator.W is not None:
        raise ValueError(
            f"The estimator, {name}, has weights of its own, but it would get rows without their "
            "ids. Give W to SpatialStackingClassifier, and use a non-spatial estimator."
        )
    if not (hasattr(estimator, "predict_proba") or hasattr(estimator, "decision_function")):
        raise ValueError(
            f"The estimator, {name}, has neither predict_proba nor decision_function. Use one "
            "that has; for a VotingClassifier, set voting='soft'."
        )


def _class_order(features: Array, codes: Array, n_classes: int) -> Array:
    """Order the classes by size, then by where they lie, so that their names decide nothing."""
    # Units with equal features share a position, since their order may be that of the rows.
    positions = np.cumsum(np.append(True, (features[1:] != features[:-1]).any(axis=1)))
    first = np.full(n_classes, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    sizes = np.bincount(codes, minlength=n_classes)
    return np.lexsort([first, np.bincount(codes, positions, n_classes), -sizes])


def _digests(features: Array) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(features + 0.0), index=False)


def _copies_without_a_map(features: Array, y: Array, weights: Array) -> Array:
    """Sort the labels of equal rows in place, and return for each unit the first that it copies.

    Equal rows are copies, and not chance, if their labels agree and two features are continuous.
    """
    _, first, same = np.unique(features, axis=0, return_index=True, return_inverse=True)
    same = same.ravel()
    # Nothing but its label tells a unit from another with the same features.
    order = lexical_order([same, y, weights], len(y))
    for values in (y, weights):
        values[np.argsort(same, kind="stable")] = values[order]
    continuous = pd.DataFrame(features[first]).nunique() > max(0.9 * len(first), 3)
    are_copies = continuous.sum() > 1 and np.array_equal(y, y[first[same]])
    return first[same] if are_copies else np.arange(len(y))


@public("sklearn_spatial")
@documented()
class SpatialStackingClassifier(SpatialClassifier):
    """Any classifier, plus what the neighbours' labels say; for two classes or many.

    Learners are cross-fitted on the features, their means among the neighbours, the position on
    the map, and the labels around. A small regression weighs their predictions with the labels
    and residuals at several scales. It is also trained on hidden regions, so that it knows what
    to trust far from any label. Features may be missing, text or categorical. The model is for
    prediction: it has no lag, coefficients or effects.

    Parameters
    ----------
    estimator : classifier, optional
        The non-linear part; it needs ``predict_proba`` or ``decision_function``. Its first
        columns are the features, in a DataFrame if they have names: as they came if it takes
        them so, and else as numbers. With weights, the neighbours' means follow, then positions
        if ``W`` has coordinates, and a ridge logit is fitted beside it. By default, a forest,
        boosted trees and a small network, with and without the neighbours' labels.
    W : graph or recipe, optional
        The neighbours: a libpysal ``Graph`` or ``W``, a matrix, a table of edges, or a recipe
        from ``sklearn_spatial.weights``. Wider scales come from a recipe's coordinates, or
        else from the graph's powers. Without it, the model is the calibrated estimator.
    {class_weight}
    {conditional}
    {new_rows}
    {verbose}
    random_state : int, RandomState or None, default=0
        Seeds the folds, and any learner whose own ``random_state`` is None. None counts as 0.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the columns of `predict_proba`.

    Examples
    --------
    >>> from sklearn_spatial import SpatialStackingClassifier
    >>> from sklearn_spatial.datasets import load_baltimore
    >>> from sklearn_spatial.weights import KNNWeights
    >>> houses = load_baltimore()
    >>> model = SpatialStackingClassifier(W=KNNWeights(coords=houses.coords))
    >>> model = model.fit(houses.data[::2], houses.target[::2])
    >>> model.score(houses.data[1::2], houses.target[1::2]) > 0.85
    True
    """

    estimator: Any
    conditional: bool
    verbose: int

    def __init__(
        self,
        estimator: Any = None,
        W: Any = None,
        *,
        class_weight: Any = None,
        conditional: bool = True,
        new_rows: str = "auto",
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._keep_parameters(locals())

    @documented()
    def fit(self, X: Any, y: Any, W: Any = None, *, sample_weight: Any = None) -> Self:
        """Cross-fit the learners, and learn on hidden labels how to weigh them.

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
        if self.estimator is not None:
            _check_estimator(self.estimator)
        with self._fitting(X, y, sample_weight, W=W) as fit:
            self._cross_fit(fit)
        return self

    def _encoder(self) -> Encode:
        return Encoding.of

    def _cross_fit(self, fit: Fit) -> None:
        training, n = fit.training, len(fit.y)
        weights, copies = np.ones(n) if fit.weights is None else fit.weights.copy(), training.copies
        if not training.sources:
            copies = _copies_without_a_map(training.features, fit.y, weights)
            fit.weights = None if fit.weights is None else weights
        if copies is not None:
            weights = np.bincount(copies, weights, n)
        counted = (weights > 0) & fit.labelled
        if len(np.unique(fit.y[counted])) < 2:  # Copies of one row disagree.
            weights, counted = fit.labelled * 1.0, fit.labelled
        order = _class_order(training.features[counted], fit.y[counted], len(self.classes_))
        fit.ranks = np.argsort(order)
        fit.y = np.append(fit.ranks, -1).astype(fit.y.dtype)[fit.y]
        with self._progress() as report:
            fit.estimate = fit_stack(
                self._queries(training, np.arange(n), np.arange(n)),
                np.maximum(fit.y, 0),
                weights * counted,
                twins=representatives(Matcher(training), counted) if fit.linked else np.arange(n),
                estimator=self.estimator,
                classes=self.classes_[order],
                encoding=training.encoder,
                named=hasattr(self, "feature_names_in_"),
                conditional=fit.settings["conditional"],
                seed=fit.seed,
                report=report,
            )

    def _queries(self, units: Units, origin: Array, rows: Array) -> Queries:
        if not self._fit.linked:
            return Queries(units.features[rows], origin[rows])
        around = Surroundings(units.features, units.graphs["W"], units.coordinates("W"), origin)
        return Queries.among(around, rows)

    @property
    def _counted(self) -> Array:
        """The training units whose labels count: one of each set of copies."""
        weights, copies = self._fit.estimate.weights, self._fit.training.copies
        if weights is not None:
            return weights > 0
        units = np.arange(len(self._fit.y))  # Format 1 kept no weights.
        return units == (units if copies is None else copies)

    def _scores(self, X: Any, **weights: Any) -> Array:
        """Score rows as the other classes do, but leave the fading with distance to the blend."""
        check_is_fitted(self)
        fit, training = self._fit, self._fit.training
        if weights := {name: given for name, given in weights.items() if given is not None}:
            batch = other_map(training, X, self._as_fitted(X), weights)
            rows = replace(self._queries(batch, batch.origin, batch.rows), points=None, at=None)
            return fit.estimate.log_chances(rows, training.encoder, None)
        if not self._scores_alone():
            return self._together(self._join(X, strength=0.0))
        self._check_rows(X)
        return score_rowwise(Matcher(training), X, self._alone, self._counted, self.verbose)

    def _together(self, batch: JointBatch) -> Array:
        training, visible = self._fit.training, None
        if self._uses_labels():
            # Training units that the scene leaves out are as they were.
            visible = self._counted
            visible[batch.origin[~batch.labelled & (batch.origin >= 0)]] = False
        rows = self._queries(batch, batch.origin, batch.rows)
        if not training.sources:
            rows = replace(rows, origin=self._lookalikes(rows.features))
        return self._fit.estimate.log_chances(rows, training.encoder, visible)

    def _lookalikes(self, features: Array) -> Array:
        """Return, for each row, the only training row with its features, or -1."""
        known = _digests(self._fit.training.features)[self._counted].drop_duplicates(keep=False)
        return np.append(known.index, -1)[pd.Index(known).get_indexer(_digests(features))]

    def _alone(self, batch: RowwiseBatch) -> Array:
        training, counted = batch.training, self._counted

        def make() -> tuple[Any, Twins]:
            units = np.arange(len(counted))
            twins = Twins(representatives(Matcher(training), counted), training.features)
            return self._queries(training, units, units[:0]).around, twins

        around, twins = training.cached("surroundings", make)
        if batch.units is None:
            links = batch.links["W"].forward, batch.links["W"].reverse
            where = batch.coordinates("W"), batch.origin
            rows = Queries(batch.features, batch.origin, around, *where, *links)
        else:
            rows = replace(
                Queries.among(around, batch.units), features=batch.features, named=batch.named
            )
        visible = counted if self._uses_labels() else None
        return self._fit.estimate.log_chances(rows, training.encoder, visible, twins)

    def _decision(self, X: Any, **weights: Any) -> Array:
        logs = self._log_proba(X, **weights)
        return logs[:, 1] - logs[:, 0] if len(self.classes_) == 2 else logs

    def summary(self) -> Summary:
        """Return the losses on hidden labels and the blend's weights, with facts and cautions.

        Returns
        -------
        str
            Text for a terminal, which a notebook shows as tables.
        """
        check_is_fitted(self)
        facts = self._graph_facts()
        return summarise(type(self).__name__, self._fit, self.classes_, facts, self.conditional)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The tag speaks for every column of an array, and a coordinate cannot be missing.
        columns = names_in(getattr(self.W, "coords", None)) or []
        tags.input_tags.allow_nan = all(isinstance(name, str) for name in columns)
        return tags
