"""The smooth learners: a logit, and a logit with one hidden layer beside it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from sklearn_spatial._models.stacking.ensembles import TrainingSet
from sklearn_spatial._stored.format import record
from sklearn_spatial._types import Array

_WIDTH, _BATCH, _RATE, _DECAY = 64, 128, 0.02, 6.0
# Gaussian basis functions at these standard scores let a feature have any smooth effect.
_KNOTS, _BASIS_WIDTH, _MAX_EXPANDED = np.linspace(-2, 2, 7, dtype=np.float32), 0.7, 40


def _inputs(table: Array, centre: Array, scale: Array, expanded: Array) -> Array:
    inputs = np.clip((table - centre) * scale, -6, 6)
    basis = np.exp(-(((inputs[:, expanded, None] - _KNOTS) / _BASIS_WIDTH) ** 2))
    # Numbers too small for single precision would slow every product that meets them.
    basis = np.maximum(basis, 1e-4).reshape(len(table), -1)
    return np.hstack([inputs, basis, np.ones((len(table), 1))])


@record("stacking_network", formerly={"bent": "expanded"})
@dataclass(frozen=True)
class Network:
    """``first`` takes the inputs to the hidden units, and then straight to the classes."""

    centre: Array
    scale: Array
    expanded: Array  # The columns that get basis functions.
    first: Array
    second: Array

    def predict_proba(self, table: Array) -> Array:
        found = _inputs(table, self.centre, self.scale, self.expanded) @ self.first
        width = len(self.second)
        return softmax(np.maximum(found[:, :width], 0) @ self.second + found[:, width:], axis=1)


def fit_logit(table: Array, y: Array, weights: Array, n_classes: int) -> Network:
    """Fit a ridge logit. Only its coefficients are kept, so that it is stored as arrays."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=0.2, max_iter=1_000).fit(table, y, weights)
    width = table.shape[1]
    first = np.zeros((width + 1, n_classes))
    first[-1], first[-1, model.classes_] = -50, 0
    first[:, model.classes_[-len(model.coef_) :]] = np.vstack([model.coef_.T, model.intercept_])
    return Network(np.zeros(width), np.ones(width), np.zeros(0, int), first, first[:0])


def fit_network(data: TrainingSet, deviations: Array) -> Network:
    """Minimise by Adam, with linear decay. Columns are scaled to the given ``deviations``."""
    table, random, labels = data.table, data.random, data.labels
    (n, n_classes), centre, deviation = labels.shape, table.mean(axis=0), table.std(axis=0)
    scale = deviations / np.where(deviation > 1e-6, np.maximum(deviation, 0.3), np.inf)
    continuous = [
        j for j in np.flatnonzero(deviations == 1) if len(np.unique(table[:2_000, j])) > 3
    ]
    expanded = np.array(continuous if len(continuous) <= _MAX_EXPANDED else [], int)
    inputs = _inputs(table, centre, scale, expanded).astype(np.float32)

    width = inputs.shape[1]
    theta = np.zeros(width * (_WIDTH + n_classes) + _WIDTH * n_classes, np.float32)
    gradient, decay, momentum, mean_square = np.zeros((4, len(theta)), np.float32)

    def layers(flat: Array) -> tuple[Array, Array]:
        first, second = np.split(flat, [-_WIDTH * n_classes])
        return first.reshape(width, -1), second.reshape(_WIDTH, -1)

    (first, second), gradients = layers(theta), layers(gradient)
    first[:, :_WIDTH] = random.normal(size=(width, _WIDTH)) / np.sqrt(width)
    first[-1] = np.append(0.5 * random.normal(size=_WIDTH), np.log(data.shares))
    decay[:] = _DECAY / n
    layers(decay)[0][:, _WIDTH:] *= 3
    layers(decay)[0][-1] = 0
    weights = (data.weights[:, None] / _BATCH).astype(np.float32)
    steps = int(np.clip(7 * np.sqrt(n), 20, 2_500))
    for step, rows in enumerate(random.integers(n, size=(steps, _BATCH)), 1):
        batch = inputs[rows]
        found = batch @ first
        hidden = np.maximum(found[:, :_WIDTH], 0)
        odds = np.exp(np.clip(hidden @ second + found[:, _WIDTH:], -25, 25))
        errors = (odds / odds.sum(axis=1, keepdims=True) - labels[rows]) * weights[rows]
        found[:, :_WIDTH], found[:, _WIDTH:] = (errors @ second.T) * (hidden > 0), errors
        np.matmul(batch.T, found, out=gradients[0])
        np.matmul(hidden.T, errors, out=gradients[1])
        gradient += decay * theta + 1e-12  # The last term keeps dead units from underflowing.
        momentum += 0.1 * (gradient - momentum)
        mean_square += 0.01 * (gradient**2 - mean_square)
        rate = _RATE * (1 - (step - 1) / steps) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        theta -= rate * momentum / (np.sqrt(mean_square) + 1e-6)
    return Network(centre, scale, expanded, first.copy(), second.copy())
