"""What an estimator hands to the function that fits its model family."""

import warnings
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sklearn_spatial._data.training import TrainingData
from sklearn_spatial._linalg.newton import Report
from sklearn_spatial._predict.results import Options, Results

Found = TypeVar("Found", bound=Results)


@dataclass
class Fitting:
    """The checked inputs of a fit, and the warnings that it has raised so far."""

    training: TrainingData
    settings: dict[str, Any]
    options: Options
    seed: int
    report: Report
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Warn now, and again in the summary."""
        self.warnings.append(message)
        warnings.warn(message, category, stacklevel=5)

    def results(self, kind: type[Found], **estimates: Any) -> Found:
        """Return the results of this fit, given the fields that are the family's own."""
        shared = ("training", "settings", "options", "seed", "warnings")
        return kind(**{name: getattr(self, name) for name in shared} | estimates)

    def check_graphs(self) -> None:
        """Refuse two lags on one graph, and warn of copied rows and of graphs without links."""
        graphs, linked = self.training.graphs, self.training.linked
        if {"W", "M"} <= set(linked):
            W, M = graphs["W"], graphs["M"]
            if W.nnz == M.nnz and abs(W - M).max() < 1e-12:
                raise ValueError(
                    "W and M link the same units with the same weights, so their lags cannot be "
                    "told apart. Give M other neighbours, or leave it out."
                )
        if self.training.copies is not None:
            self.warn(
                "Some rows of X are copies of others, as after resampling with replacement. "
                "Copies displace real neighbours and bias the lag, so a bootstrap gives no valid "
                "errors: use coef_table(). If they are distinct units, give each its own index."
            )
        if empty := [name for name in graphs if name not in linked]:
            rest = "without that lag" if linked else "the plain one"
            self.warn(
                f"No unit has a neighbour in {' or '.join(empty)}: there are no links among the "
                f"training rows, so the model is {rest}. Use a larger radius, or check the ids."
            )
