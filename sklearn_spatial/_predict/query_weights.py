"""The links that a new row would have with the training units, in a call of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sklearn_spatial._data.matching import Matcher
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._distance import KNNWeights
from sklearn_spatial.weights._source import UnitInputs


@dataclass(frozen=True)
class Links:
    """Both directions of the links of some rows. The matrices share one pattern, rows x units.

    A unit that would link to a row, and is not among the row's own neighbours, is left out.
    """

    forward: Csr  # The row's weights, standardised if the training graph is.
    reverse: Csr  # The weight that each neighbour would give the row.
    nearness: Array  # 1 among the training units, and 0 far from them.

    @cached_property
    def totals(self) -> Array:
        return np.asarray(self.forward.sum(axis=1))

    @cached_property
    def squares(self) -> tuple[Csr, ...]:
        """The squares of the forward and of the reverse weights."""
        pattern, shape = (self.forward.indices, self.forward.indptr), self.forward.shape
        return tuple(
            sparse.csr_array((each.data**2, *pattern), shape)
            for each in (self.forward, self.reverse)
        )


def query_links(matcher: Matcher, name: str, inputs: UnitInputs, code: int) -> Links:
    """Link new rows of the period ``code`` to the training units, in the graph ``name``."""
    training, searches = matcher.training, matcher.searches[name]
    shape = m, _ = len(next(iter(inputs.values()))), matcher.n
    if code >= len(searches):  # A later period has no training units.
        return Links(sparse.csr_array(shape), sparse.csr_array(shape), np.zeros(m))
    period = searches[code]
    found = period.search(inputs)
    rows, units, forward, reverse, _ = (
        found if found.forward.all() else found.only(found.forward > 0)
    )
    units = units + period.start
    if training.standardize:
        recipe, others = training.sources[name].recipe, training.row_sums[name][units]
        if isinstance(recipe, KNNWeights):  # A unit that has all its k drops one for the row.
            others -= reverse * (others >= recipe.k)
        forward = forward / np.bincount(rows, forward, m)[rows]
        reverse = reverse / np.maximum(others + reverse, 1e-300)
    indptr = np.append(0, np.cumsum(np.bincount(rows, minlength=m))).astype(units.dtype)
    return Links(
        sparse.csr_array((forward, units, indptr), shape),
        sparse.csr_array((reverse, units, indptr), shape),
        np.ones(m) * period.nearness(inputs, found),
    )
