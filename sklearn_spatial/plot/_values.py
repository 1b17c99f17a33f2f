"""What a map shows of a fitted model: where the rows are, their values and a label."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

from sklearn_spatial import inspection
from sklearn_spatial._data.places import locate
from sklearn_spatial._estimators.base import check_rows
from sklearn_spatial._graph.neighbours import chord, tree_of
from sklearn_spatial._inference.tables import KINDS
from sklearn_spatial._rows.ids import check_target_index
from sklearn_spatial._rows.table import Rows, examples
from sklearn_spatial._types import Array
from sklearn_spatial.inspection._chain import Chain
from sklearn_spatial.plot import _common
from sklearn_spatial.weights._source import UnitInputs


def column(values: Any, n: int, name: str) -> Array:
    found = np.asarray(values)
    if found.shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} must have one value for each of {n:,} rows. Got {found.shape}.")
    return found.ravel()


def _inputs(chain: Chain, X: Any) -> dict[str, UnitInputs]:
    """Return what the model's weights and field read of each row, such as its location."""
    return chain.results.matcher.read(check_rows(chain.model, chain.transform(X)), True).inputs


def places(estimator: Any, X: Any, coords: Any, metric: str) -> tuple[Array, bool]:
    """Return the rows' locations, and whether those are degrees."""
    if coords is not None:
        source, facts = locate(Rows(X), coords, metric)
        return facts["coords"], source.spherical
    if (chain := Chain.of(estimator)).results is None:
        raise ValueError(_common.NO_LOCATIONS)
    return _common.locations(chain.results.training.sources, _inputs(chain, X))


def _classes(estimator: Any, pos_label: Any) -> tuple[list[Any], Any]:
    """Return the classes in the order of the tables, and the one to map."""
    results = Chain.of(estimator).results
    classes = estimator.classes_.tolist() if results is None else results.training.classes_in_order
    if pos_label is None and len(classes) == 2:
        pos_label = classes[1]
    if pos_label not in classes:
        raise ValueError(f"pos_label must name the class to map, one of {classes}.")
    return classes, pos_label


def predicted(estimator: Any, X: Any, y: Any, kind: str, pos_label: Any) -> tuple[Array, str, str]:
    """Return the values of one ``kind``, the kind that sets their colours, and their label."""
    if kind == "change":
        raise ValueError("A change needs two tables: use MapDisplay.from_scenario.")
    if kind == "lag":
        if not hasattr((chain := Chain.of(estimator)).results, "local_lags"):
            raise ValueError(
                f"{type(chain.model).__name__} has no lag that varies over the map. Use "
                "LocalLagRegressor or LocalLagClassifier."
            )
        batch = chain.results.join(check_rows(chain.model, chain.transform(X)), hops=1)
        return chain.results.local_lags(batch, batch.origin)[batch.rows], kind, "Local lag"
    if is_classifier(estimator):
        mapped = _classes(estimator, pos_label)[1]
        values = estimator.predict_proba(X)[:, estimator.classes_.tolist().index(mapped)]
        of_class = f" of class {_common.literal(mapped)}"
    elif kind == "probability":
        raise ValueError('A regressor has no probabilities. Use kind="prediction".')
    else:
        values, mapped, of_class = estimator.predict(X), None, ""
    if kind != "residual":
        kind = "probability" if of_class else kind
        return values, kind, kind.capitalize() + of_class
    if y is None:
        raise ValueError('kind="residual" needs the target y.')
    check_target_index(Rows(X), y, [])
    observed = column(y, len(values), "y")
    residuals = (observed == mapped if of_class else observed).astype(float) - values
    return residuals, kind, f"Residual{of_class}"


def interval(estimator: Any, X: Any, kind: str, level: float, pos_label: Any) -> Array:
    """Return the ends for the probability of the class to map, or for the expected target."""
    chain = Chain.of(estimator)
    if kind not in ("prediction", "probability"):
        raise ValueError(f"uncertainty=True is for predictions and probabilities, not a {kind}.")
    if not hasattr(chain.model, "predict_interval"):
        raise ValueError(
            f"{type(chain.model).__name__} has no predict_interval. Use a model with coefficients, "
            "or give your own ends to MapDisplay.from_predictions(..., interval=)."
        )
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does. Got {level!r}.")
    if not is_classifier(estimator):
        return chain.model.predict_interval(chain.transform(X), 1 - level, kind="mean")
    ends = chain.model.predict_interval(chain.transform(X), 1 - level)
    position = estimator.classes_.tolist().index(_classes(estimator, pos_label)[1])
    if ends.ndim == 3:
        return ends[:, position]
    return ends if position else 1 - ends[:, ::-1]


def beyond(estimator: Any, X: Any, distance: float) -> Array:
    """Return whether each row is farther than ``distance`` from every observed outcome."""
    chain = Chain.of(estimator)
    sources = {} if chain.results is None else chain.results.training.sources
    if (name := next((k for k, source in sources.items() if source.has_points), None)) is None:
        raise ValueError(
            "max_distance needs a model that knows where its training rows are. Set the far "
            "values to NaN yourself, and draw them with MapDisplay.from_predictions."
        )
    training, source = chain.results.training, sources[name]
    observed = source.points(training.inputs[name])[training.labelled]
    nearest = tree_of(observed).query(source.points(_inputs(chain, X)[name]))[0]
    is_far = ~(nearest <= (chord(distance) if source.spherical else distance))
    if is_far.all():
        raise ValueError(
            f"No row is within max_distance={distance!r} of a training row. Give it in the unit of "
            "the model's coordinates, or in metres on the sphere."
        )
    return is_far


def _of_class(estimator: Any, values: pd.Series, pos_label: Any) -> tuple[Array, str]:
    """Return a table's values for the class to map, and the name of what they change."""
    if not is_classifier(estimator):
        return values.to_numpy(), "the prediction"
    classes, mapped = _classes(estimator, pos_label)
    what = f"the probability of {_common.literal(mapped)}"
    if len(classes) == 2:
        return values.to_numpy() * (1 if mapped == classes[1] else -1), what
    return values.to_numpy().reshape(len(classes), -1)[classes.index(mapped)], what


def effect(
    estimator: Any, X: Any, feature: str, kind: str, discrete: Any, pos_label: Any
) -> tuple[Array, str]:
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}. Got {kind!r}.")
    table = inspection.effects(estimator, X, discrete=discrete, per_unit=True)
    features = table.index.get_level_values(-1)
    if feature not in features:
        raise ValueError(
            f"feature must be one of {examples(features.unique(), 12)}. Got {feature!r}."
        )
    values, what = _of_class(estimator, table[kind][features == feature], pos_label)
    return values, f"{kind.capitalize()} effect of {_common.literal(feature)} on {what}"


def change(estimator: Any, before: Any, after: Any, pos_label: Any) -> tuple[Array, str]:
    table = inspection.scenario(estimator, before, after, per_unit=True)
    values, what = _of_class(estimator, table["change"], pos_label)
    return values, f"Change in {what}"
