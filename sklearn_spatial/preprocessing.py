"""Features made from the neighbours' values."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sklearn_spatial._data.training import read_training_data
from sklearn_spatial._predict.lagging import FeatureLag, GapsAllowed, PointLayer
from sklearn_spatial._predict.rowwise import is_rowwise
from sklearn_spatial._rows.fields import names_in
from sklearn_spatial._rows.table import Rows, is_geometry
from sklearn_spatial._stored.format import Stored
from sklearn_spatial._types import Array, Csr
from sklearn_spatial.weights._clone import clone_sharing_weights, without_extras
from sklearn_spatial.weights._recipe import Recipe

__all__ = ["SpatialLag"]


class SpatialLag(Stored, TransformerMixin, BaseEstimator):
    """Add the neighbours' mean values as columns named ``lag_<name>``.

    The values are features of ``X``, which turns a lag model into a Durbin model, or they
    belong to a second set of places, such as what was already built nearby. All columns of
    ``X`` are kept, locations included, so that the next step can use them.

    Parameters
    ----------
    W : graph or recipe
        The neighbours. Rows are matched to units as in the estimators.
    columns : names or positions, optional
        The features to lag. By default, all numeric ones. Others may have missing values.
    places : table, optional
        The locations of a second set of places, as a DataFrame, GeoSeries or array. ``W``
        must then be ``KNNWeights``, ``RadiusWeights`` or ``KernelWeights``, and links each
        row to those places. The features of ``X`` are not lagged.
    values : Series, DataFrame or array, optional
        What to lag, with one row for each of ``places``. Without it, the places within
        reach are counted, in a column named ``lag_count``.
    standardize : bool, default=True
        Whether a lag is the weighted mean, or else the weighted sum.
    period : name or position, optional
        In a panel, the column or index level within which neighbours are sought.
    new_rows : {"auto", "alone", "together"}, default="auto"
        Whose values a row's lag takes. ``"alone"``: those of the training rows, as they were in
        ``fit``, so that no row depends on its batch, as SHAP needs. ``"together"``: those of the
        other rows of the call too. With a recipe on points, ``"auto"`` lags new points alone,
        and training rows together, so that a scenario reaches their lags; otherwise it is
        ``"together"``.

    Attributes
    ----------
    n_features_in_ : int
        Number of columns of ``X``.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    Notes
    -----
    A row is never its own neighbour, and a row without neighbours has a lag of zero.
    Training rows get the same lag from ``fit_transform`` and ``transform``. A mean is
    comparable between training and held-out rows. A sum over features of ``X`` is not, if
    held-out rows are each other's neighbours too.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_spatial.preprocessing import SpatialLag
    >>> from sklearn_spatial.weights import RadiusWeights
    >>> X = pd.DataFrame({"east": [0, 1, 2], "north": 0, "age": [10, 20, 60]})
    >>> lag = SpatialLag(RadiusWeights(1, coords=["east", "north"]))
    >>> lag.set_output(transform="pandas").fit_transform(X)["lag_age"].tolist()
    [20.0, 35.0, 20.0]
    """

    def __init__(
        self,
        W: Any = None,
        columns: Any = None,
        *,
        places: Any = None,
        values: Any = None,
        standardize: bool = True,
        period: Any = None,
        new_rows: str = "auto",
    ) -> None:
        self.W = W
        self.columns = columns
        self.places = places
        self.values = values
        self.standardize = standardize
        self.period = period
        self.new_rows = new_rows

    def fit(self, X: Any, y: Any = None) -> "SpatialLag":
        """Remember the training rows, or the second set of places.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Training rows.
        y : array-like, optional
            Only its index is used, as a check on that of ``X``.

        Returns
        -------
        SpatialLag
            This transformer.
        """
        if self.W is None:
            raise ValueError("SpatialLag needs W: a graph, or a recipe such as KNNWeights.")
        if self.places is None and self.values is not None:
            raise ValueError(
                "values belong to a second set of places: give their locations as places, or "
                "put the values in X and name them in columns."
            )
        rows = Rows(X)
        validate_data(self, X, skip_check_array=True)
        self._lag: FeatureLag | PointLayer | None = None
        if self.places is None:
            self._fit_features(X, y, rows)
        elif self.columns is not None or self.period is not None:
            raise ValueError(
                "columns and period apply to the features of X, and places to values. To lag "
                "both, use two SpatialLag steps."
            )
        else:
            self._lag = PointLayer.open(self.W, rows, y, self.places, self.values, self.standardize)
        return self

    def _fit_features(self, X: Any, y: Any, rows: Rows) -> None:
        self._opaque = self._non_numeric_columns(X, rows)
        names = None if self.columns is None else names_in(self.columns)
        if self.columns is not None and not names:
            raise ValueError(f"columns must name features of X; got {self.columns!r:.80}.")
        wanted = [rows.position(name, "columns") for name in names or []]

        def encode(rows: Rows, columns: list[int]) -> GapsAllowed:
            return GapsAllowed(rows.feature_names(columns), columns, wanted)

        training = read_training_data(
            self._numeric(X),
            y,
            {"W": self.W},
            standardize=self.standardize,
            period=self.period,
            encode=encode if wanted else None,
        )
        is_rowwise(training, self.new_rows)  # Refuses an unknown value.
        usable = [at for at in training.feature_columns if at not in self._opaque]
        self._lagged = usable if names is None else []
        for name, position in zip(names or [], wanted, strict=True):
            if position is None or position not in usable:
                raise ValueError(
                    f"columns names {name!r}, which is not a numeric feature of X. Locations, "
                    "groups and index levels cannot be lagged; encode categories first."
                )
            self._lagged.append(position)
        self._lag = FeatureLag(training, self._lagged)

    def _non_numeric_columns(self, X: Any, rows: Rows) -> list[int]:
        """Return the columns, such as text, that are only passed along."""
        if not isinstance(X, pd.DataFrame):
            return []
        named = [self.period]
        if isinstance(self.W, Recipe):
            named += [
                name for key in self.W._fields() for name in names_in(getattr(self.W, key)) or []
            ]
        needed = {rows.position(name, "W") for name in named if name is not None}
        return [
            position
            for position, (_, column) in enumerate(X.items())
            if position not in needed
            and column.infer_objects().dtype.kind not in "fiubc"
            and not is_geometry(column)
        ]

    def _numeric(self, X: Any) -> Any:
        if self._opaque and isinstance(X, pd.DataFrame):
            X = X.copy(deep=False)
            for position in self._opaque:
                X.isetitem(position, 0.0)
        return X

    def transform(self, X: Any) -> Any:
        """Append the lags to ``X``.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_columns)
            Training rows, held-out units or new places.

        Returns
        -------
        array or DataFrame of shape (n_rows, n_columns + n_lags)
            A DataFrame under ``set_output``, or if some column is not numeric.
        """
        check_is_fitted(self)
        Rows(X)  # What is no table gets a clearer error here.
        validate_data(self, X, reset=False, skip_check_array=True)
        lags = self._lags(X)
        if not isinstance(X, pd.DataFrame):
            return np.hstack([X.toarray() if sparse.issparse(X) else np.asarray(X), lags])
        if all(dtype.kind in "fiub" for dtype in X.dtypes):
            return np.hstack([X.to_numpy(dtype=np.float64, na_value=np.nan), lags])
        added = self.get_feature_names_out()[X.shape[1] :]
        return X.assign(**dict(zip(added, lags.T, strict=True)))

    def _lags(self, X: Any) -> Array:
        if isinstance(self._lag, FeatureLag):
            return self._lag.lag(self._numeric(X), self.new_rows)
        assert self._lag is not None
        return self._lag.lag(Rows(X))

    def _links(self, X: Any) -> Csr | None:
        """Return the derivative of each row's lag with respect to each row's value, if any."""
        lag = self._lag
        return lag.links(self._numeric(X), self.new_rows) if isinstance(lag, FeatureLag) else None

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the columns of ``X``, then those of the lags.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names for the columns of ``X``. They must be those seen in ``fit``, if any were.

        Returns
        -------
        ndarray of str
            The names. A lag whose name is taken gets a number, as in ``lag_age_2``.
        """
        check_is_fitted(self)
        seen = getattr(self, "feature_names_in_", None)
        if input_features is None:
            input_features = [f"x{i}" for i in range(self.n_features_in_)] if seen is None else seen
        names = list(input_features)
        if seen is not None and names != list(seen):
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(names) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(names)}."
            )
        lag = self._lag
        for stem in lag.names if isinstance(lag, PointLayer) else [names[k] for k in self._lagged]:
            name, number = f"lag_{stem}", 2
            while name in names:
                name, number = f"lag_{stem}_{number}", number + 1
            names.append(name)
        return np.array(names, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_lag", None) is not None

    def __getstate__(self) -> dict[str, Any]:
        return without_extras(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_layout" in state:  # Up to 0.2.0, each kind of lag had an attribute of its own.
            training, layer = self.__dict__.pop("_layout"), self.__dict__.pop("_second_set")
            self._lag = layer if training is None else FeatureLag(training, self._lagged)

    def __sklearn_clone__(self) -> Any:
        return clone_sharing_weights(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
