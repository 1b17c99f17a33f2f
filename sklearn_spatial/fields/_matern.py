"""The recipe of a Matérn field."""

from numbers import Real
from typing import Any

import numpy as np

from sklearn_spatial._stored.format import public
from sklearn_spatial.weights._recipe import MAX_LINKS, Recipe


@public("sklearn_spatial.fields")
class MaternField(Recipe):
    """A continuous Gaussian random field with a Matérn covariance of smoothness 1.

    It stands for whatever varies smoothly over the map and is not among the features. The model
    estimates its range and its standard deviation. The field is represented on a triangular
    mesh, which the fit builds: fine near the data, and coarse away from them.

    Parameters
    ----------
    coords : list of str or int, str, table or None, default=None
        The locations, as for `KNNWeights`: two columns of ``X``, which then are no features, a
        geometry column, or a table of all units. None takes the geometry of ``X``. Polygons are
        at their centroids. Rows may share a location.
    range : float or None, default=None
        The distance at which the correlation is 0.14, in the units of the coordinates, or in
        metres for longitude and latitude. None estimates it.
    resolution : float or "auto", default="auto"
        The distance between the mesh's nodes near the data, in the same units. ``"auto"`` keeps
        it under a seventh of the range, with at most 60,000 nodes. A number may give up to
        500,000 nodes.
    metric : {"euclidean", "haversine"}, default="euclidean"
        ``"haversine"`` reads longitude and latitude in degrees, and puts the field on the
        sphere. Geometries with a geographic CRS are always read so.

    Examples
    --------
    >>> from sklearn_spatial import SpatialLogitML
    >>> from sklearn_spatial.datasets import load_lucas_county
    >>> from sklearn_spatial.fields import MaternField
    >>> sales = load_lucas_county().frame.iloc[::50]
    >>> X, y = sales[["x", "y", "age"]], sales["garage"] == "attached"
    >>> model = SpatialLogitML(field=MaternField(["x", "y"])).fit(X, y)
    >>> list(model.coef_table().index)
    ['intercept', 'age', 'field range', 'field scale']
    """

    _has_links = False
    exclude_same = None
    max_links = MAX_LINKS

    def __init__(
        self,
        coords: Any = None,
        *,
        range: float | None = None,
        resolution: float | str = "auto",
        metric: str = "euclidean",
    ) -> None:
        self.coords = coords
        self.range = range
        self.resolution = resolution
        self.metric = metric

    @property
    def build(self) -> Any:  # type: ignore[override]
        raise AttributeError("A MaternField has no graph to build.")

    def _check(self) -> None:
        super()._check()
        for name, default in (("range", None), ("resolution", "auto")):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            is_default = isinstance(value, type(default)) and value == default
            if not (is_default or (is_number and 0 < float(value) < np.inf)):
                raise ValueError(
                    f"{name} of MaternField must be a positive distance or {default!r}; got "
                    f"{value!r:.80}."
                )
