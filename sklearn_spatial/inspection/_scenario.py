"""What changes in some units do to them, and to the rest of the map."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sklearn_spatial._estimators.base import inference_of
from sklearn_spatial._inference import tables
from sklearn_spatial._inference.average_effects import marked, sampling_weights, warn_of_effects
from sklearn_spatial._inference.response import Prediction, group_means
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._rows.table import Rows, count_rows, examples
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.inspection._chain import Chain

_SAME_UNITS = "They must hold the same units: make after from before.copy()."


def scenario(
    estimator: Any,
    before: Any,
    after: Any,
    *,
    by: Any = None,
    per_unit: bool = False,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Return how the unconditional probability, or the target, changes with some units' features.

    Parameters
    ----------
    estimator : estimator
        A fitted model with coefficients, or a Pipeline or search that ends in one.
    before, after : DataFrame or array of shape (n_samples, n_features)
        The same units, as they are and as they would be. Frames are matched by their index.
    by : name, list of names or array-like of shape (n_samples,), optional
        Groups of units to average apart: columns or index levels of ``before``, or labels.
    per_unit : bool, default=False
        Whether to give each unit's change, and not the means.
    alpha : float, default=0.05
        The share of intervals that may miss.

    Returns
    -------
    DataFrame
        Rows ``changed``, ``others`` and ``all``, or one for each group or unit, after a level
        for the class if there are many. Columns ``change``, ``std_err``, ``ci_low`` and
        ``ci_high``. A group without units has NaN. Sample weights weigh the means.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLagRegressor
    >>> from sklearn_spatial.datasets import make_local_lag_regression
    >>> from sklearn_spatial.inspection import scenario
    >>> sample = make_local_lag_regression(300, random_state=0)
    >>> model = SpatialLagRegressor(sample.W).fit(sample.data, sample.target)
    >>> after = sample.data.copy()
    >>> after[:30] += 1
    >>> list(scenario(model, sample.data, after).index)
    ['changed', 'others', 'all']
    """
    chain = Chain.with_coefficients(estimator)
    after, results = _aligned(before, after), inference_of(chain.model, alpha)
    response = results.response
    old, new = (chain.place(chain.transform(X)) for X in (before, after))
    multiplier = response.multiplier(old, True)
    # On one graph, the error of an approximate σ is the same on both sides, and cancels.
    later = multiplier if _same_links(old, new) else response.multiplier(new, True)

    weights = None if per_unit else sampling_weights(results, old)
    if groups := tables.Groups.of(Rows(before), by, per_unit):
        means, labels = group_means(groups.codes, weights), groups.labels
    else:
        means = _means(_changed_for(chain, before, after, new), weights)
        labels = pd.Index(["changed", "others", "all"])
    change = Prediction(response, new, later).average(means)
    change -= Prediction(response, old, multiplier).average(means)
    values, errors = change.values, change.errors(results.covariance)
    values[np.diff(means.indptr) == 0] = errors[np.diff(means.indptr) == 0] = np.nan
    warn_of_effects(results)
    table = tables.change_table(values, errors, alpha, response.classes, labels)
    return marked(results, table, alpha)


def _means(changed: Array, weights: Array | None) -> Csr:
    members = [changed, ~changed, np.ones(len(changed), bool)]
    none = sparse.csr_array((1, len(changed)))
    rows = [group_means(each - 1, weights) if each.any() else none for each in members]
    return sparse.csr_array(sparse.vstack(rows))


def _same_links(old: JointBatch, new: JointBatch) -> bool:
    if not np.array_equal(old.origin, new.origin) or not np.array_equal(old.rows, new.rows):
        return False
    pairs = [(graph, new.graphs[name]) for name, graph in old.graphs.items()]
    places = [(old.coordinates(name), new.coordinates(name)) for name in old.sources]
    sizes = [name for name in ("trials", "exposure") if name in old.columns]
    return (
        all(np.array_equal(old.columns[name], new.columns[name]) for name in sizes)
        and all(a is b or not (a != b).nnz for a, b in pairs)
        and all(np.array_equal(a, b) for a, b in places)  # type: ignore[arg-type]
        and np.array_equal(old.period_codes, new.period_codes)  # type: ignore[arg-type]
    )


def _aligned(before: Any, after: Any) -> Any:
    """Return ``after`` with its rows and columns in the order of ``before``."""
    old, new = Rows(before), Rows(after)
    if (old.index is None) != (new.index is None):
        raise ValueError(f"Only one of before and after is a pandas DataFrame. {_SAME_UNITS}")
    if old.n != new.n:
        raise ValueError(f"before has {count_rows(old.n)}, and after has {new.n:,}. {_SAME_UNITS}")
    if old.width != new.width or set(old.names or []) != set(new.names or []):
        odd = sorted(set(old.names or []) ^ set(new.names or []), key=str)
        raise ValueError(
            f"before and after differ in their columns ({examples(odd)}). {_SAME_UNITS}"
        )
    if old.index is None or new.index is None:
        return after
    if not old.index.equals(new.index):
        lacking = old.index[~old.index.isin(new.index)]
        if len(lacking) or not new.index.is_unique or not old.index.is_unique:
            cause = f"lacks {examples(lacking)}" if len(lacking) else "has repeats in another order"
            raise ValueError(f"The index of after {cause}, unlike that of before. {_SAME_UNITS}")
        after = after.reindex(old.index)
    return after if old.names == new.names else after[old.names]


def _changes(before: Any, after: Any) -> Iterator[Array]:
    """Yield, for each column, whether each row differs in it."""
    old, new = Rows(before), Rows(after)
    for position in range(old.width):
        a, b = old.values(position), new.values(position)
        missing = pd.isna(a), pd.isna(b)
        known, changed = ~(missing[0] | missing[1]), np.asarray(missing[0] != missing[1])
        changed[known] = a[known] != b[known]
        yield changed


def _changed_for(chain: Chain, before: Any, after: Any, new: JointBatch) -> Array:
    """Return whether each row differs in a column that reaches the model."""
    changes = [*_changes(before, after)]
    if not isinstance(after, pd.DataFrame) or len({c.tobytes() for c in changes if c.any()}) < 2:
        return np.any(changes, axis=0)

    def matters(position: int) -> bool:
        undone = after.copy(deep=False)
        undone.isetitem(position, before.iloc[:, position])
        other = chain.place(chain.transform(undone))
        pairs = [(new.features, other.features)]
        pairs += [(values, other.columns[name]) for name, values in new.columns.items()]
        return not (_same_links(new, other) and all(np.array_equal(*p, True) for p in pairs))

    return np.any([each & (each.any() and matters(j)) for j, each in enumerate(changes)], axis=0)
