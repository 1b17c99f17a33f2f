"""What every estimator does before and after its solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from sklearn_spatial._compile import watching
from sklearn_spatial._data.outcome_weights import weigh_outcomes
from sklearn_spatial._data.panel import check_once_a_period
from sklearn_spatial._data.targets import numeric_target
from sklearn_spatial._data.training import Encode, read_training_data
from sklearn_spatial._estimators.parameters import RULES, Rule, check_parameters
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._estimators.selection import Selectable
from sklearn_spatial._linalg.newton import Report, silent
from sklearn_spatial._stored.format import Stored
from sklearn_spatial.weights._clone import clone_sharing_weights, without_extras

# The parameters that say how rows become units.
_LAYOUT_OPTIONS = ("standardize", "period", "cluster", "formula", "durbin", "fit_intercept")


class SpatialEstimator(Selectable, Stored, BaseEstimator):
    """Matches rows to units, and keeps what prediction and inference need of the fit.

    A subclass's ``fit`` runs its solver inside ``_fitting``, and fills in the record.
    """

    _rules: ClassVar[dict[str, Rule]] = RULES
    _fit: Fit

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's ``locals()``, as scikit-learn asks."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def _read_target(self, y: Any, fit: Fit) -> None:
        """Set ``fit.y``."""
        fit.y = numeric_target(y, fit, type(self).__name__)

    def _encoder(self) -> Encode | None:
        """Return what learns to turn the user's columns into features, if they need it."""
        return None

    def _settings(self) -> dict[str, Any]:
        return {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self.get_params(deep=False).items()
            if name in self._rules and name != "random_state"
        }

    @contextmanager
    def _fitting(self, X: Any, y: Any, sample_weight: Any = None, **weights: Any) -> Iterator[Fit]:
        """Check the input, and begin the record. Weights left at None are the constructor's."""
        # A fit that fails must leave no parts, of its own or of the one before.
        for name in ("_fit", "periods_"):
            self.__dict__.pop(name, None)
        check_parameters(self, self._rules)
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        parameters = self.get_params(deep=False)
        weights = {
            name: parameters[name] if given is None else given for name, given in weights.items()
        }
        options = {name: parameters[name] for name in _LAYOUT_OPTIONS if name in parameters}
        training = read_training_data(X, y, weights, encode=self._encoder(), **options)
        validate_data(self, X, skip_check_array=True)
        state = parameters.get("random_state")
        is_generator = isinstance(state, np.random.RandomState)
        fit = Fit(
            training,
            self._settings(),
            int(state.randint(2**31 - 1) if is_generator else state or 0),
        )
        if parameters.get("formula") is not None:
            fit.settings["fit_intercept"] = training.encoder.has_intercept
        check_once_a_period(training)
        _check_graphs(fit)
        self._read_target(y, fit)
        weigh_outcomes(fit, y, sample_weight, getattr(self, "classes_", None))
        if training.clusters is not None and fit.n_clusters < 2:
            raise ValueError(
                "All the targets that count are in a single cluster, which leaves nothing to "
                "measure errors by. Check the weights and the gaps in y, or leave cluster out."
            )
        if training.periods is not None:
            self.periods_ = training.periods.copy()
        self._fit = fit
        try:
            self._warn_if_columns_move()
            yield fit
        except BaseException:
            del self._fit
            raise

    @contextmanager
    def _progress(self) -> Iterator[Report]:
        """Yield a function that shows a solver's steps, if ``verbose``."""
        if not self.get_params(deep=False).get("verbose"):
            yield silent
            return
        from tqdm.auto import tqdm

        # The clock runs on during a long step.
        bar = tqdm(desc=type(self).__name__, unit=" steps", miniters=0, smoothing=0)
        with bar, watching(lambda: bar.update(0)):

            def report(message: str) -> None:
                bar.set_postfix_str(message, refresh=False)
                bar.update()

            yield report

    def _graph_facts(self) -> dict[str, str]:
        """Return the summary's lines on the units and their neighbours."""
        facts = {"Units": f"{len(self._fit.training.order):,}"}
        if unlabelled := np.sum(~self._fit.labelled):
            facts["Units"] += f", of which {unlabelled:,} lend only their features"
        if (weights := self._fit.weights) is not None:
            worth = weights.sum() ** 2 / (weights @ weights)
            facts["Weights"] = f"sampling weights, worth {worth:,.0f} equal ones"
        if (periods := self._fit.training.periods) is not None:
            first, last = pd.Index(periods)[[0, -1]]
            facts["Periods"] = f"{len(periods)}, from {first} to {last}"
        for name, graph in self._fit.training.graphs.items():
            counts = np.diff(graph.indptr)
            facts[f"Neighbours in {name}"] = f"mean {counts.mean():.1f}, at most {counts.max():,}"
            facts[f"Islands in {name}"] = f"{np.sum(counts == 0):,} units without neighbours"
        return facts

    def __getstate__(self) -> dict[str, Any]:
        return without_extras(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_fit" in vars(self):
            self._fit.settings = self._settings() | self._fit.settings

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    def __sklearn_clone__(self) -> Self:
        return clone_sharing_weights(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _check_graphs(fit: Fit) -> None:
    graphs = fit.training.graphs
    if {"W", "M"} <= set(fit.linked):
        W, M = graphs["W"], graphs["M"]
        if W.nnz == M.nnz and abs(W - M).max() < 1e-12:
            raise ValueError(
                "W and M link the same units with the same weights, so their lags cannot be "
                "told apart. Give M other neighbours, or leave it out."
            )
    if fit.training.copies is not None:
        fit.warn(
            "Some rows of X are copies of others, as after resampling with replacement. "
            "Copies crowd out real neighbours and bias the lag, so a bootstrap gives no valid "
            "errors: use coef_table(). If they are distinct units, give each its own index."
        )
    if empty := [name for name in graphs if name not in fit.linked]:
        rest = "without that lag" if fit.linked else "the plain one"
        fit.warn(
            f"No unit has a neighbour in {' or '.join(empty)}: there are no links among the "
            f"training rows, so the model is {rest}. Use a larger radius, or check the ids."
        )
