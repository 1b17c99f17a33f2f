"""Which units of a panel are one place at different times."""

import numpy as np
import pandas as pd

from sklearn_spatial._data.identity import id_source, sites
from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._rows.table import examples
from sklearn_spatial._types import Array


def _labels(training: TrainingData) -> pd.Index | None:
    """Return each unit's label, without its period."""
    index = training.index
    if index is not None and training.period in index.names:
        index = index.droplevel(training.period) if index.nlevels > 1 else None
    return None if index is None else index[training.order]


def _addresses(training: TrainingData) -> Array:
    places = pd.DataFrame(sites(training.sources, training.inputs))
    return places.groupby(list(places)).ngroup().to_numpy()


def _groups_rows(codes: Array, training: TrainingData) -> bool:
    """Tell whether labels name groups of places, as states do, and so often recur in a period."""
    counts = pd.DataFrame({"label": codes, "period": training.period_codes}).value_counts()
    return bool(counts[counts > 2].sum() > 0.05 * len(codes))


def places_of(training: TrainingData) -> Array | None:
    """Return a code for each unit's place, or None if none is known to recur.

    A place is an id of the weights, or else a named label of the index, or else an address.
    """
    if training.periods is None or len(training.periods) < 2:
        return None
    labels, name = _labels(training), id_source(training.sources)
    candidates = [] if name is None else [training.inputs[name]["node"]]
    # The row numbers of frames that were stacked recur too, and mean nothing beside an address.
    if labels is not None and (any(labels.names) or not training.sources):
        codes = pd.factorize(labels)[0]
        candidates += [] if _groups_rows(codes, training) else [codes]
    if training.sources:
        candidates.append(_addresses(training))
    for codes in candidates:
        distinct, codes = np.unique(codes, return_inverse=True)
        if len(distinct) < len(codes):
            return codes
    return None


def check_once_a_period(training: TrainingData) -> None:
    """Refuse a place twice in one period. Resampling, which repeats many, is only warned of."""
    labels = _labels(training)
    if training.period_codes is None or training.periods is None or labels is None:
        return
    keys = {"label": pd.factorize(labels)[0], "period": training.period_codes}
    if not any(labels.names) and training.period not in training.index.names:  # type: ignore[union-attr]
        if not training.sources or labels.is_unique:
            return
        keys["address"] = _addresses(training)
    twice = pd.DataFrame(keys).duplicated().to_numpy()
    is_resampled = (
        training.copies is not None and np.mean(training.copies != np.arange(len(twice))) > 0.2
    )
    if twice.any() and not is_resampled and not _groups_rows(keys["label"], training):
        periods = pd.unique(training.periods[training.period_codes[twice]])
        raise ValueError(
            f"Some places occur twice in one period: {examples(labels[twice].unique())} in "
            f"{examples(periods)}. Drop the repeats; or, if they are distinct units, give each "
            "its own id in the index of X."
        )
