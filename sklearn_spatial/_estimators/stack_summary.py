"""The summary of a fitted stack."""

import numpy as np
import pandas as pd

from sklearn_spatial._data.lost_index import position_cautions
from sklearn_spatial._estimators.record import Fit
from sklearn_spatial._inference.summary import Summary
from sklearn_spatial._models.stacking.evidence import BASELINES
from sklearn_spatial._models.stacking.learners import FLEXIBLE, GIVEN
from sklearn_spatial._predict.conditioning import N_FOLDS
from sklearn_spatial._types import Array


def summarise(
    title: str, fit: Fit, classes: Array, graph_facts: dict[str, str], conditional: bool
) -> Summary:
    stack, member, encoding = fit.estimate, fit.estimate.members[0], fit.training.encoder
    counts = np.bincount(fit.y[fit.labelled], minlength=len(classes))[fit.ranks]
    terms = ["class shares", *(learner.kind for learner in member)]
    blend, labels = stack.unconditional, "not used"
    if stack.conditional is not None and stack.scales is not None:
        blend, labels = stack.conditional, "used" if conditional else "switched off"
        terms += [f"{what}, {scale}" for scale in stack.scales.names for what in BASELINES]
        terms += [f"{kind}'s gain from labels" for kind in FLEXIBLE if stack.listeners]
    elif fit.linked and fit.settings["conditional"]:
        labels = "not used: they add nothing to the learners"
    fitted = [each for each in member if each.model is not None]
    models = [type(each.model).__name__ if each.kind == GIVEN else each.kind for each in fitted]
    facts = {
        "Method": f"stacking, cross-fitted in {len(stack.members)} folds",
        "Learners": ", ".join(models) or "none",
        "Classes": f"{len(counts)}, of {counts.min():,} to {counts.max():,} units",
        **graph_facts,
        "Neighbours' labels": labels,
    }
    if member[-1].kind == GIVEN and encoding is not None and (encoding.gappy or encoding.kinds):
        facts["Gaps, text and categoricals"] = f"reach the estimator {member[-1].form}"
    losses = pd.DataFrame(stack.losses).T
    losses.columns = pd.Index(["random folds", "regions"][: losses.shape[1]])
    weights = pd.DataFrame(blend.weights.reshape(2, -1).T, terms, ["near labels", "far away"])
    weights = weights.iloc[:, : losses.shape[1]].round(3) + 0.0
    tables = {"Log loss on hidden labels": losses, "Weights": weights[weights.any(axis=1)]}
    cautions = [*fit.troubles]
    if rare := [repr(label) for label in classes[counts < 2 * N_FOLDS].tolist()]:
        cautions.append(
            f"Classes of fewer than {2 * N_FOLDS} units are too rare for their probabilities "
            f"to be checked on hidden labels: {', '.join(rare)}."
        )
    return Summary.of(title, facts, tables, cautions + position_cautions(fit.training))
