"""Fitting a field, random intercepts and splines: their checks, and the choice of a mesh."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._models.fitting import Fitting
from sklearn_spatial._models.likelihood.independent import fit_independent
from sklearn_spatial._models.likelihood.maximum import fit_likelihood
from sklearn_spatial._models.likelihood.problem import Likelihood, Maximum
from sklearn_spatial._models.likelihood.splines import N_COLUMNS, Spline
from sklearn_spatial._models.likelihood.terms import FIELD, GROUPS, AddedTerms, field_points
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.table import examples
from sklearn_spatial.fields._resolution import MOST_AUTOMATIC_NODES, MeshBuilder

# A fit holds about ten arrays of the splines' bases, each of rows times columns.
MOST_SMOOTH_TERMS, MOST_SMOOTH_CELLS = 100, 50_000_000
_MOST_MESHES = 4
# The operations of one factorisation, in all and for each row to the power 1.5.
_SLOW, _DENSER_THAN_A_MAP = 3e10, 1e4
# The tolerance of the fits that only choose the mesh.
_ROUGH = 0.02
# A field of a smaller variance, or that adds less to the log-likelihood, has no range to speak of.
_NEGLIGIBLE_VARIANCE, _CLEAR_GAIN = 0.01, 6.0


def fit_with_terms(fitting: Fitting, plain: Likelihood) -> tuple[AddedTerms, Likelihood, Maximum]:
    """Add the terms that the settings ask for to a likelihood, and maximise it."""
    training, settings, family = fitting.training, fitting.settings, plain.labels.outcome
    added = AddedTerms(groups=_groups(training, plain))
    smoothed = _smoothed_features(training, settings.get("smooth"))
    if family.is_continuous and (added.groups or smoothed or settings.get(FIELD)):
        added = replace(added, unit=family.latent_scale(fit_independent(plain.labels).parameters))
    splines = {
        f"s({training.feature_names[k]})": Spline.learn(k, training.features[:, k], added.unit)
        for k in smoothed
    }
    added = replace(added, splines=splines)

    options = {"max_iter": settings["max_iter"], "report": fitting.report}
    # A mesh or a spline basis is itself an approximation, far coarser than the usual tolerance.
    tol = settings["tol"] * (10 if splines or settings.get(FIELD) else 1)
    if not settings.get(FIELD):
        likelihood = replace(plain, terms=added.of(training), unit=added.unit)
        _warn_if_slow(fitting, likelihood)
        return added, likelihood, fit_likelihood(likelihood, tol=tol, **options)

    # The mesh must be finer than the range, which is known only once a mesh has been fitted.
    spacing, fixed_range = settings[FIELD]["resolution"], settings[FIELD]["range"]
    points, spherical = field_points(training), training.sources[FIELD].spherical
    builder = MeshBuilder(points, spherical, None if spacing == "auto" else spacing, fixed_range)
    mesh, maximum = builder.first(), None
    for _ in range(_MOST_MESHES):
        fitting.report(f"a mesh of {len(mesh.nodes):,} nodes")
        added = replace(added, mesh=mesh, range_limits=builder.range_limits(mesh))
        likelihood = replace(plain, terms=added.of(training), unit=added.unit)
        if maximum is None:
            _warn_if_slow(fitting, likelihood)
        maximum = fit_likelihood(likelihood, tol=max(tol, _ROUGH), start=maximum, **options)
        if not added.has_range or maximum.terms[1] < _NEGLIGIBLE_VARIANCE:
            break
        if (mesh := builder.adapted(mesh, float(np.exp(maximum.terms[0])))) is added.mesh:
            break
    assert maximum is not None
    n_iter, maximum = maximum.n_iter, fit_likelihood(likelihood, tol=tol, start=maximum, **options)
    maximum = replace(maximum, n_iter=min(n_iter + maximum.n_iter, settings["max_iter"]))
    problem = _unresolved_range(added, maximum, builder.is_finest(added.mesh))
    if problem and _field_gain(likelihood, maximum) > _CLEAR_GAIN:
        fitting.warn(problem)
    return added, likelihood, maximum


def _warn_if_slow(fitting: Fitting, likelihood: Likelihood) -> None:
    """Warn before a fit on a very fine mesh, or whose factor is far denser than that of a map."""
    if (factor := likelihood.factor) is None:
        return
    entries, mesh_size = factor.panels.start[-1], 0
    if FIELD in fitting.training.sources:
        mesh_size = likelihood.terms[0].size
    if mesh_size > 2 * MOST_AUTOMATIC_NODES:
        cause, cure = f"the mesh has {mesh_size:,} nodes", "Give MaternField a larger resolution"
    elif factor.operations < max(_SLOW, _DENSER_THAN_A_MAP * len(factor.panels.order) ** 1.5):
        return
    elif GROUPS in fitting.training.columns:
        cause, cure = "many levels are crossed", "Merge levels, or leave a column out"
    else:
        cause = "the links join too many distant units"
        cure = f"Use fewer or nearer neighbours, or {fitting.settings['alternative']}"
    warnings.warn(
        f"This fit will take minutes: its sparse factor has {entries:,} entries "
        f"({8e-9 * entries:.2g} GB), since {cause}. {cure}.",
        stacklevel=6,
    )


def _unresolved_range(added: AddedTerms, maximum: Maximum, is_finest: bool) -> str:
    """Say why the estimate of the range means little, if it is at one of its limits."""
    if added.mesh is None or not added.has_range or maximum.terms[1] < _NEGLIGIBLE_VARIANCE:
        return ""
    found, (shortest, longest) = np.exp(maximum.terms[0]), added.range_limits
    if found > 0.99 * longest:
        return (
            f"The field's range reached its upper limit, {longest:.3g}, so the data cannot resolve "
            "it: the field is a trend over the whole map, and its scale and the intercept are "
            "poorly determined. Predictions are not harmed. Add the coordinates as features, or "
            "fix the range with MaternField(range=...)."
        )
    if found > 1.01 * shortest:
        return ""
    if is_finest:
        return (
            f"The field's range reached its lower limit, {shortest:.3g}, which is less than the "
            "distance between neighbouring locations, so the data cannot resolve it: each "
            "location differs from the next at random. Give each an intercept with "
            "random_effects=, in place of the field or beside it."
        )
    return (
        f"The field's range reached its lower limit, {shortest:.3g}: the mesh, with a resolution "
        f"of {added.mesh.spacing:.3g}, cannot resolve a shorter one. Set "
        f"MaternField(resolution={added.mesh.spacing / 2:.2g}), which takes longer."
    )


def _field_gain(likelihood: Likelihood, maximum: Maximum) -> float:
    """Return what a field with an estimated range adds to the log-likelihood."""
    without = replace(likelihood, terms=likelihood.terms[1:])
    start = None if without.is_independent else replace(maximum, terms=maximum.terms[2:])
    return maximum.log_likelihood - fit_likelihood(without, tol=_ROUGH, start=start).log_likelihood


def _groups(training: TrainingData, likelihood: Likelihood) -> dict[str, int]:
    """Return the number of levels of each column of ``random_effects``."""
    if (named := training.named_columns.get(GROUPS)) is None:
        return {}
    family, codes = likelihood.labels.outcome, training.columns[GROUPS][training.labelled]
    for name, column in zip(named.names, codes.T, strict=True):
        counts = np.bincount(column)
        if np.count_nonzero(counts) == 1:
            raise ValueError(
                f"random_effects (column {name!r}) has only one level, whose intercept cannot be "
                "told from the model's own. Leave it out of random_effects."
            )
        if counts.max() == 1 and not training.linked and (family.has_classes or family.has_scale):
            raise ValueError(
                f"random_effects (column {name!r}) has a different level in every row, so its "
                "intercepts cannot be told from the noise. Name a column of groups, such as "
                "villages; for a number whose effect may be curved, use smooth=."
            )
    sizes = training.columns[GROUPS].max(axis=0) + 1
    return dict(zip(map(str, named.names), sizes.tolist(), strict=True))


def _smoothed_features(training: TrainingData, smooth: Any) -> list[int]:
    """Return the positions of the features that get a spline."""
    features, is_plain = training.own_features, training.encoder is None
    names = training.feature_names[: features.shape[1]]
    if isinstance(smooth, bool | None):
        # The columns of a formula's interactions and bases are no variables.
        wanted = [k for k, name in enumerate(names) if is_plain or not set(name) & set(":[")]
        found = [k for k in wanted if smooth and len(np.unique(features[:, k])) > 10]
    else:
        found = sorted({_feature_named(training, names, name) for name in names_in(smooth) or []})
    for k in found:
        if (count := len(np.unique(features[:, k]))) < 4:
            raise ValueError(
                f"smooth names {names[k]!r}, which has only {count} distinct values, and a spline "
                "needs 4. Leave it out of smooth; a formula's C(...) gives each value a dummy."
            )
    most = min(MOST_SMOOTH_TERMS, MOST_SMOOTH_CELLS // (N_COLUMNS * len(features)))
    if len(found) > most:
        raise ValueError(
            f"smooth asks for {len(found)} terms, and with {len(features):,} rows the limit is "
            f"{most}: at most {MOST_SMOOTH_TERMS}, and at most {MOST_SMOOTH_CELLS // N_COLUMNS:,} "
            "rows times terms. List the variables that matter most in smooth, or fit on a sample."
        )
    return found


def _feature_named(training: TrainingData, names: list[str], name: Any) -> int:
    """Find a feature by its name, by that name behind a step's prefix, or by its column of X."""
    matches = [k for k, each in enumerate(names) if each == name]
    matches = matches or [k for k, each in enumerate(names) if each.endswith(f"__{name}")]
    if not matches and training.encoder is None and name in training.feature_columns:
        matches = [training.feature_columns.index(name)]
    if len(matches) != 1:
        raise ValueError(
            f"smooth names {name!r}, which is not one of the numeric features: "
            f"{examples(names, 12)}. With a formula, name the term as coef_table() shows it."
        )
    return matches[0]
