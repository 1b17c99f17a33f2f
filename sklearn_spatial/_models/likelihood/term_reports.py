"""What summaries, tables and plots say of a field, of random intercepts and of splines."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sklearn_spatial._inference.summary import quoted
from sklearn_spatial._models.likelihood.problem import LARGEST_VARIANCE
from sklearn_spatial._models.likelihood.terms import FIELD, GROUPS
from sklearn_spatial._types import Array

_CHUNK = 50_000
_ZERO = "its variance is estimated at zero, so the model is the same without it"


def term_facts(results: Any) -> dict[str, str]:
    """Return a line for each added term."""
    added, scales = results.added, list(results.random_scales)
    facts: dict[str, str] = {}
    if (mesh := added.mesh) is not None:
        text = f"Matérn, on {len(mesh.nodes):,} nodes at a resolution of {mesh.spacing:.3g}"
        text += "" if added.has_range else f", with its range fixed at {results.field_range:g}"
        facts["Field"] = text if scales.pop(0) else _ZERO
    for (name, count), scale in zip(added.groups.items(), scales, strict=True):
        facts[f"Random intercepts of {name}"] = f"{count:,} levels" + f"; {_ZERO}" * (not scale)
    for name, degrees in zip(added.splines, effective_degrees(results), strict=True):
        text = (
            f"{degrees:.2f} beside its linear term" if degrees >= 0.005 else "0.00: a straight line"
        )
        facts[f"Effective degrees of freedom of {name}"] = quoted(degrees, text=text)
    return facts


def effective_degrees(results: Any) -> list[float]:
    """Return for each spline how many of its coefficients the labels determine."""
    left = results.splines.split(np.diag(results.inference.spline_covariance))
    priors = results.theta[results.positions[0][len(results.added.labels) :]]
    return [float(np.sum(1 - own / prior)) for own, prior in zip(left, priors, strict=True)]


def term_cautions(results: Any) -> list[str]:
    """Return the doubts about the added terms that the fit did not warn of."""
    added, cautions = results.added, []
    has_warned = any("field's range" in text for text in results.warnings)
    if added.has_range and results.random_scales[0] and not has_warned:
        found, spacing = results.field_range, added.mesh.spacing
        if not 1.01 * added.range_limits[0] < found < 0.99 * added.range_limits[1]:
            cautions.append(
                "The field is too weak for the data to resolve its range, which ended at a limit "
                "of the search. Compare the AIC of the model without it."
            )
        elif found < 4 * spacing:
            cautions.append(
                f"The field's range is only {found / spacing:.1f} times the mesh's resolution, so "
                "its range and scale are rough. To check them, fit with "
                f"MaternField(resolution={found / 8:.2g})."
            )
    variances = results.theta[results.variance_positions]
    for name in np.array(added.random_names)[variances > 0.99 * LARGEST_VARIANCE]:
        cautions.append(
            f"The scale of {name} reached its upper limit: that term all but determines the "
            "outcome. The coefficients are then in an arbitrary unit; read the effects."
        )
    for name, count in added.groups.items():
        if count < 5:
            cautions.append(
                f"{name} has only {count} levels, so the variance of their intercepts is poorly "
                f"known, and tends to be too small. Dummies serve better than {GROUPS} here."
            )
    return cautions


def _variances(slopes: Array, covariance: Array) -> Array:
    return np.einsum("ij,ij->i", slopes @ covariance, slopes)


def term_values(results: Any, X: Any) -> list[tuple[str, Array, Array]]:
    """Return each term's name, and its posterior mean and error at the rows of ``X``."""
    query, added, covariance = (
        results.matcher.read(X, repeats=True),
        results.added,
        results.covariance,
    )
    points = (
        None if added.mesh is None else results.training.sources[FIELD].points(query.inputs[FIELD])
    )
    levels, names = query.columns.get(GROUPS), [*added.random_names, *added.splines]
    splines = list(
        zip(added.splines.values(), results.splines.split(results.positions[2]), strict=True)
    )

    def moments(rows: slice) -> Iterator[tuple[Array, Array]]:
        if added.random_names:
            terms, (at, _, slopes, _) = results.random_terms, results.training_slopes
            loadings = added.loadings(*(None if a is None else a[rows] for a in (points, levels)))
            parts = terms.each(loadings, terms.coefficients), terms.variances(loadings)
            for mean, variance, moves in zip(*parts, terms.each(loadings, slopes), strict=True):
                yield mean, variance + _variances(moves, covariance[np.ix_(at, at)])
        for spline, at in splines:
            basis = spline.basis(query.features[rows, spline.feature])
            yield basis @ results.theta[at], _variances(basis, covariance[np.ix_(at, at)])

    starts = range(0, len(query.features), _CHUNK)
    found = np.concatenate([list(moments(slice(at, at + _CHUNK))) for at in starts], axis=2)
    unit = results.family.unit(results.parameters)
    return [
        (name, unit * mean, unit * np.sqrt(variance))
        for name, (mean, variance) in zip(names, found, strict=True)
    ]


def smooth_curve(results: Any, name: str, values: Array) -> tuple[Array, Array]:
    """Return a feature's linear term and spline together, less their mean, and the error."""
    spline, unit = results.added.splines[name], results.family.unit(results.parameters)
    at = results.splines.split(results.positions[2])[list(results.added.splines).index(name)]
    centred = values - results.training.features[:, spline.feature].mean()
    to_coefficients = np.vstack(
        [results.response.coefficients[spline.feature], np.eye(len(results.theta))[at]]
    )
    columns = unit * np.column_stack([centred, spline.basis(values)])
    covariance = to_coefficients @ results.covariance @ to_coefficients.T
    return columns @ (to_coefficients @ results.theta), np.sqrt(_variances(columns, covariance))
