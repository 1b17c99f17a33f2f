"""A model's field, random intercepts and splines: what they are, and where rows load on them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._linalg.prior_terms import MaternTerm, Term
from sklearn_spatial._models.likelihood.splines import Spline
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.fields._mesh import Mesh

FIELD, GROUPS = "field", "random_effects"


@record("added_terms")
@dataclass(frozen=True, eq=False)
class AddedTerms:
    """The terms beside ``Xβ``, in the order of their parameters. By default there are none.

    The field and the intercepts are the *random* terms: a prediction integrates over them, or
    conditions them on the labels. The splines are functions of the features, as ``Xβ`` is.
    """

    mesh: Mesh | None = None
    range_limits: tuple[float, float] = (1.0, 1.0)
    groups: dict[str, int] = field(default_factory=dict)  # The number of levels of each column.
    splines: dict[str, Spline] = field(default_factory=dict)
    # The terms' coefficients are in this unit of the latent outcome.
    unit: float = 1.0

    @property
    def has_range(self) -> bool:
        """Whether a field's range is estimated."""
        return bool(self.range_limits[0] < self.range_limits[1])

    @property
    def random_names(self) -> list[str]:
        return [FIELD] * (self.mesh is not None) + list(self.groups)

    @property
    def labels(self) -> list[str]:
        """The rows of the random terms' parameters in a table."""
        of_field = ["field range"] * self.has_range + ["field scale"] * (self.mesh is not None)
        return of_field + [f"scale({name})" for name in self.groups]

    @property
    def n_parameters(self) -> int:
        return len(self.labels) + len(self.splines)

    @property
    def n_coefficients(self) -> int:
        """The number of the splines' coefficients."""
        return sum(spline.size for spline in self.splines.values())

    def loadings(self, points: Array | None, levels: Array | None) -> list[Csr]:
        """Return rows' loadings on each random term. A level that was never seen has none."""
        found = [] if self.mesh is None or points is None else [self.mesh.loadings(points)]
        for k, count in enumerate(self.groups.values()):
            assert levels is not None
            found.append(_indicators(np.maximum(levels[:, k], 0), count, levels[:, k] >= 0))
        return found

    def loadings_of(self, units: Units, rows: Any = slice(None)) -> list[Csr]:
        points, levels = units.coordinates(FIELD), units.columns.get(GROUPS)
        return self.loadings(*(None if each is None else each[rows] for each in (points, levels)))

    def random(self, units: Units, levels: Array | None = None) -> tuple[Term, ...]:
        """Return the random terms of some units. Each unseen level gets a new coefficient."""
        terms: list[Term] = []
        if self.mesh is not None:
            loadings = self.unit * self.mesh.loadings(field_points(units))
            terms.append(MaternTerm(loadings, self.mesh.elements, self.range_limits))
        for k, count in enumerate(self.groups.values()):
            codes = (units.columns[GROUPS] if levels is None else levels)[:, k]
            size, codes = count - min(codes.min(), 0), np.where(codes < 0, count - 1 - codes, codes)
            terms.append(Term(_indicators(codes, size, self.unit)))
        return tuple(terms)

    def of(self, training: TrainingData) -> tuple[Term, ...]:
        """Return all the terms of the training units."""
        bases = (each.basis(training.features[:, each.feature]) for each in self.splines.values())
        return (*self.random(training), *map(Term, bases))


def field_points(units: Units) -> Array:
    """Return the locations of the units of a model with a field, in a Euclidean space."""
    points = units.coordinates(FIELD)
    assert points is not None
    return points


def _indicators(codes: Array, size: int, values: Array | float) -> Csr:
    n = len(codes)
    return sparse.csr_array((values * np.ones(n), codes, np.arange(n + 1)), (n, size))
