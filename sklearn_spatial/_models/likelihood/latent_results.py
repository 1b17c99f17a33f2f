"""How a likelihood predicts: by the mean and the variance of each row's latent outcome.

The model is ``z = A⁻¹(Xβ + s(X) + Pw + u)`` and ``u = λEu + τε``, where s are the splines, and w
the coefficients of the field and the random intercepts.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from sklearn_spatial._data.training import TrainingData, Units
from sklearn_spatial._inference.results import LagResults
from sklearn_spatial._linalg.filter import Operator
from sklearn_spatial._linalg.precision import LagPrior, LagStructure
from sklearn_spatial._linalg.prior import LatentPrior
from sklearn_spatial._linalg.prior_joint import JointPrior, JointStructure
from sklearn_spatial._models.likelihood.families.base import Family, Size
from sklearn_spatial._models.likelihood.held_out import posterior_latent
from sklearn_spatial._models.likelihood.independent import Observations
from sklearn_spatial._models.likelihood.posterior import GivenSites, RandomTerms
from sklearn_spatial._models.likelihood.propagation import Sites
from sklearn_spatial._models.likelihood.splines import Splines
from sklearn_spatial._models.likelihood.terms import GROUPS, AddedTerms
from sklearn_spatial._predict.filters import lag_graphs, spatial_filter
from sklearn_spatial._predict.joint import JointBatch
from sklearn_spatial._predict.latent import LatentMeans, posterior_moments
from sklearn_spatial._predict.results import label_sources
from sklearn_spatial._predict.rowwise import RowwiseBatch, score_rowwise, shared_folds
from sklearn_spatial._types import Array

Kind = TypeVar("Kind", bound=Family)
Batch = JointBatch | RowwiseBatch


def size_in(columns: dict[str, Array]) -> Size:
    """Return each unit's trials or exposure, if the model has either."""
    return next((columns[name][:, 0] for name in ("trials", "exposure") if name in columns), None)


def rows_of(batch: Batch) -> Any:
    """Return the units of a batch that are to be predicted."""
    return batch.rows if isinstance(batch, JointBatch) else slice(None)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentResults(LagResults, Generic[Kind]):
    """A likelihood's estimates, and the latent outcomes that follow from them.

    Theta holds β, the lags, the added terms' parameters, the family's, and the splines'
    coefficients. It is on the family's working scale, as are the sites and all latent outcomes.
    """

    sites: Sites
    folds: Array  # With a graph, a training unit is predicted without the labels of its own fold.
    added: AddedTerms = AddedTerms()

    @classmethod
    def family_of(cls, training: TrainingData, settings: dict[str, Any]) -> Kind:
        """Return the distribution of the outcome given the latent variable."""
        raise NotImplementedError

    @cached_property
    def family(self) -> Kind:
        return self.family_of(self.training, self.settings)

    @cached_property
    def positions(self) -> list[Array]:
        """Where theta has the terms' parameters, the family's, and the splines' coefficients."""
        sizes = self.added.n_parameters, len(self.family.labels), self.added.n_coefficients
        return np.split(
            np.arange(len(self.theta) - sum(sizes), len(self.theta)), np.cumsum(sizes)[:2]
        )

    @property
    def parameters(self) -> Array:
        """The family's own parameters."""
        return self.theta[self.positions[1]]

    @property
    def variance_positions(self) -> Array:
        """Where theta has the variance of each random term."""
        return self.positions[0][self.added.has_range : len(self.added.labels)]

    @property
    def noise_variance(self) -> float:
        """τ², the variance of the noise that spreads."""
        return self.family.noise(self.parameters).variance

    @property
    def splines(self) -> Splines:
        return Splines(list(self.added.splines.values()))

    def linear_predictor(self, units: Units, origin: Array) -> Array:
        codes = 0 if units.period_codes is None else units.period_codes
        linear = units.features @ np.ravel(self.coef) + np.ravel(self.intercept)[codes]
        linear /= self.family.unit(self.parameters)
        if self.added.splines:
            linear += self.splines.total(units.features, self.theta[self.positions[2]])
        return linear[:, None]

    def size(self, batch: Batch) -> Size:
        """Return the trials or the exposure of the rows to predict."""
        size = size_in(batch.columns)
        return None if size is None else size[rows_of(batch)]

    @property
    def uses_labels(self) -> bool:
        """Whether the labels are wanted, and say anything of other units."""
        spreads = bool(self.lags.any() and self.noise_variance)
        return self.is_conditional and (spreads or bool(self.added.random_names))

    def links_needed(self) -> int | None:
        return None if self.added.random_names and self.training.linked else super().links_needed()

    def clip(self, own_features: Array) -> Array:
        # Without a graph the training units keep the features that their sites were fitted with.
        return super().clip(own_features) if self.training.linked else own_features

    def evaluate(
        self,
        X: Any,
        jointly: Callable[[JointBatch], Array],
        rowwise: Callable[[RowwiseBatch], Array],
        distant: Callable[[RowwiseBatch, Array], Array] | None = None,
    ) -> Array:
        # Without a graph the rows are independent given the field, and can be taken in chunks.
        if self.added.mesh is None or self.training.linked or not self.uses_labels:
            return super().evaluate(X, jointly, rowwise, distant)

        def chunk(batch: RowwiseBatch) -> Array:
            return rowwise(replace(batch, features=LagResults.clip(self, batch.features)))

        return score_rowwise(self.matcher, X, chunk, None, self.options.verbose, True)

    def latent(self, batch: Batch) -> tuple[Array, Array]:
        """Return the mean and the variance of each row's latent outcome, without its own label."""
        if not self.is_given_labels(batch):
            mean, sigma = self.reduced_form(batch)
            return mean[:, 0], self.noise_variance * sigma**2 + self._prior_of_random_terms(batch)
        if not self.training.linked:
            return self._without_graph(batch)
        if isinstance(batch, JointBatch):
            return self._jointly(batch, self.folds)
        if (units := batch.units) is not None:
            mean, variance = self._held_out
            change = self._own_part(batch) - self._trained_own_part[units]
            return mean[units] + self.prior.gain[units] * change, variance[units]
        # Given the random terms a new row is as in any lag model. Their error then shifts the row
        # and its neighbours alike, and the second column of the means says by how much.
        own, lags = self._own_part(batch), self.unit_lags(batch, batch.origin)
        means = self._posterior.at(batch, lags, own[:, None] + self._shifts)
        variance = self.noise_variance * batch.mean(self._posterior.variance, 1.0)
        if self.added.random_names:
            of_terms = self.random_terms.total_variance(self.added.loadings_of(batch))
            variance += (means[:, 1] - means[:, 0]) ** 2 * of_terms
        return means[:, 0], variance

    def is_given_labels(self, batch: Batch) -> bool:
        """Whether the rows of a batch are conditioned on labels. Another map has none."""
        if isinstance(batch, JointBatch) and self.training.linked and not batch.labelled.any():
            return False
        return self.uses_labels

    def distant_latent(self, batch: RowwiseBatch, rows: Array) -> tuple[Array, Array]:
        """Return the moments of rows that are far from every unit, in a model with added terms.

        Such a row has average neighbours, without labels, that share its random terms.
        """
        level, linear, gain, variance, total = self._average_unit[batch.period]
        mean = level + gain * (self.linear_predictor(batch, batch.origin)[rows, 0] - linear)
        if not (self.uses_labels and self.added.random_names):
            return mean, np.full(len(mean), variance + total**2 * self.random_variance(self.theta))
        loadings = self.added.loadings_of(batch, rows)
        of_terms = self.random_terms.total_variance(loadings)
        return mean + total * self.random_terms.total(loadings), variance + total**2 * of_terms

    @cached_property
    def _average_unit(self) -> Array:
        """By period, the means of ``A⁻¹Xβ``, ``Xβ``, the gain, τ²σ² and the row sums of ``A⁻¹``."""
        trained, prior = self.trained, self.prior
        linear = self.linear_predictor(trained, trained.origin)
        totals = self.means(trained, np.ones_like(linear))
        values = np.column_stack(
            [prior.level, linear, prior.gain, self.noise_variance * prior.variance, totals]
        )
        return np.array([values[members].mean(axis=0) for members, _ in self.operators(trained)])

    # The prior of the random terms.

    def random_variance(self, theta: Array) -> float:
        """Return the sum of the random terms' variances."""
        return self.added.unit**2 * float(theta[self.variance_positions].sum())

    def amplification(self, totals: Array, gains: Array) -> Array:
        """Return the factor by which ``A⁻¹`` multiplies the variance of the random terms.

        It lies between the squares of the diagonal and of the row sums of ``A⁻¹``, and is nearer to
        the second the more a unit's neighbours share its terms. Its mean over the training units is
        exact.
        """
        return gains**2 + self._shared_by_neighbours * (totals**2 - gains**2)

    @cached_property
    def _training_multipliers(self) -> tuple[Array, Array]:
        return self.means(self.trained, np.ones((len(self.folds), 1)))[:, 0], self.prior.gain

    @cached_property
    def _shared_by_neighbours(self) -> float:
        low, high = (np.mean(each**2) for each in self._training_multipliers[::-1])
        if "W" not in self.training.linked or abs(high - low) < 1e-9:
            return 1.0
        whole, zeros = self.random_variance(self.theta), np.zeros(len(self.folds))
        # Noise far smaller than the terms leaves their variance alone.
        prior = self.latent_prior(self.trained, 1e-4 * whole)
        exact = 1e-4 * np.mean(prior.posterior(zeros).variances)
        return float(np.clip((exact - low) / (high - low), 0, 1))

    def _prior_of_random_terms(self, batch: Batch) -> Array:
        variance, rows = self.random_variance(self.theta), rows_of(batch)
        if not variance or "W" not in self.training.linked:
            return np.full(len(batch.origin), variance)[rows]
        if isinstance(batch, RowwiseBatch):
            factors = self.amplification(*self._training_multipliers)
            return variance * (
                batch.mean(factors, 1.0) if batch.units is None else factors[batch.units]
            )
        multiplier = self.constant_multiplier(np.zeros(self.lags.shape, int))(batch, False)
        return variance * self.amplification(multiplier.totals[0], multiplier.diagonals[0])[rows]

    # The posterior.

    @cached_property
    def _prior_noise(self) -> float:
        training = self.training
        labels = Observations(training.features, training.y, self.family, training.labelled)
        return labels.prior_noise(self.parameters)

    def latent_prior(self, units: Units, noise: float, levels: Array | None = None) -> LatentPrior:
        """Return the prior of some units of any periods, given the splines."""
        linked, graphs, lags = self.training.linked, None, np.zeros(0)
        if linked:
            periods = units.period_codes if self.has_period_lags else None
            graphs = LagStructure(
                [units.graphs[name] for name in linked], "error_W" in linked, periods
            )
            lags = self.lags[: graphs.n_groups].T.ravel()
        if graphs is not None and not self.added.random_names:
            return LagPrior(graphs, lags)
        of_terms = self.theta[self.positions[0][: len(self.added.labels)]]
        structure = JointStructure(graphs, self.added.random(units, levels))
        return JointPrior(structure, np.append(lags, of_terms), noise)

    def given_sites(self, batch: JointBatch) -> GivenSites:
        """Return the posterior of all the units of a batch, given the sites of the fit."""
        noise, sources = self._prior_noise, label_sources(batch)
        prior = self.latent_prior(batch, noise, batch.observed_columns.get(GROUPS))
        linear = self.linear_predictor(replace(batch, features=batch.observed), batch.origin)
        return GivenSites(prior, noise, self.sites[sources].only(sources >= 0), linear[:, 0])

    @cached_property
    def given_training(self) -> GivenSites:
        return self.given_sites(self.trained)

    @cached_property
    def random_terms(self) -> RandomTerms:
        return RandomTerms(self.given_training, self.added.unit)

    def _own_part(self, batch: Batch) -> Array:
        """Return the linear predictor of all a batch's units, with their expected random terms."""
        linear = self.linear_predictor(batch, batch.origin)[:, 0]
        if not self.added.random_names:
            return linear
        return linear + self.random_terms.total(self.added.loadings_of(batch))

    @cached_property
    def _trained_own_part(self) -> Array:
        return self._own_part(self.trained)

    def _without_graph(self, batch: Batch) -> tuple[Array, Array]:
        rows, terms = rows_of(batch), self.random_terms
        loadings, units = self.added.loadings_of(batch, rows), batch.origin[rows]
        mean = self.linear_predictor(batch, batch.origin)[rows, 0] + terms.total(loadings)
        variance = terms.total_variance(loadings)
        if len(known := np.flatnonzero(units >= 0)):
            shift, left_out = self._left_out
            mean[known] += shift[units[known]]
            variance[known] = left_out[units[known]]
        return mean, variance + self.noise_variance

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        """The change in a unit's random terms, and their variance, if its label is left out.

        Among units with the same location and attributes, their average label is left out. To
        leave out all of them would deny a new row at a shared address most of what is known.
        """
        given, training = self.given_training, self.training
        own = 1 / (1 + given.noise * given.sites.precision)
        variance = given.noise * (given.gaussian.variances - own) / own**2
        sites = pd.DataFrame(
            {"t": given.sites.precision * own, "g": given.sites.gradient(given.mean)}
        )
        if training.sources and len(np.unique(groups := self.matcher.groups)) < len(groups):
            sites = sites.groupby([groups, *training.attributes.T]).transform("mean")
        precision, gradient = sites.to_numpy().T
        variance = variance / np.maximum(1 - precision * variance, 1e-12)
        return -gradient * variance, variance

    @cached_property
    def lag_structure(self) -> LagStructure:
        """The training graphs, analysed for factors. The fit fills this cache with its analysis."""
        return spatial_filter(self.training, self.settings).lag_structure

    def _lag_prior(self, operator: Operator) -> LagPrior:
        pairs = zip(operator.filter.graphs, self.training.linked, strict=True)
        is_known = all(graph.matrix is self.training.graphs[name] for graph, name in pairs)
        graphs = self.lag_structure if is_known else operator.filter.lag_structure
        return LagPrior(graphs, operator.lags)

    def _priors(self, batch: JointBatch) -> Iterator[tuple[slice, LatentPrior]]:
        """Yield the runs of units that are independent of the others, each with its prior."""
        if self.added.random_names:
            noise, levels = (
                self._prior_noise,
                batch.observed_columns.get(GROUPS),
            )
            yield slice(0, len(batch.origin)), self.latent_prior(batch, noise, levels)
            return
        for members, operator in self.operators(batch):
            yield members, self._lag_prior(operator)

    def _jointly(self, batch: JointBatch, folds: Array) -> tuple[Array, Array]:
        # The labels inform the noise at the features with which they were observed.
        as_observed = replace(batch, features=batch.observed, columns=batch.observed_columns)
        linear, size = (
            self.linear_predictor(as_observed, batch.origin),
            size_in(as_observed.columns),
        )
        sources, found = label_sources(batch), np.empty((2, len(batch.rows)))
        labels = Observations(linear, self.training.y[sources], self.family, size=size)
        for members, prior in self._priors(batch):
            own = sources[members]
            rows = (batch.rows >= members.start) & (batch.rows < members.stop)
            found[:, rows] = posterior_latent(
                prior,
                labels.at(members),
                self.parameters,
                self.sites[own],
                np.where(own < 0, -1, folds[own]),
                batch.rows[rows] - members.start,
            )
        if batch.observed is not batch.features or self.added.groups:
            change = self._own_part(batch) - self._own_part(as_observed)
            found[0] += self.means(batch, change[:, None])[batch.rows, 0]
        if self.added.mesh is not None:
            lacking = self.random_terms.unrepresented(self.added.loadings_of(batch, batch.rows))[0]
            found[1] += lacking * self.means(batch, np.ones_like(linear))[batch.rows, 0] ** 2
        return found[0], found[1]

    @cached_property
    def _held_out(self) -> tuple[Array, Array]:
        """The latent moments of each training unit, given the labels outside its own fold."""
        folds = shared_folds(self.matcher, np.where(self.training.labelled, self.folds, -1))
        return self._jointly(self.trained, folds)

    @property
    def _shifts(self) -> Array:
        return np.arange(2.0 if self.added.random_names else 1.0)

    @cached_property
    def _posterior(self) -> LatentMeans:
        """The training units' latent outcomes, given all the labels and the random terms."""
        trained, linear = self.trained, self._trained_own_part[:, None] + self._shifts
        precision, shift = self.noise_variance * np.array([self.sites.precision, self.sites.shift])
        parts = [
            posterior_moments(self._lag_prior(operator), linear[at], precision[at], shift[at])
            for at, operator in self.operators(trained)
        ]
        level, gain, variance = map(np.concatenate, zip(*parts, strict=True))
        return self.carried(linear, level, gain, variance)

    def carried(self, linear: Array, level: Array, *moments: Array) -> LatentMeans:
        """Prepare the training units' posterior ``level`` to be carried to new rows.

        The gain and the variance are by default those given all the labels.
        """
        gain, variance = moments or (self._posterior.gain, self._posterior.variance)
        lags = self.unit_lags(self.trained, self.trained.origin)
        return LatentMeans.of(
            lag_graphs(self.training), lags, linear, (level, gain, variance), True
        )
