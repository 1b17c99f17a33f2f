"""How fine a field's mesh is, and which ranges it can then resolve."""

import numpy as np
from scipy import spatial

from sklearn_spatial._types import Array
from sklearn_spatial.fields._mesh import FINEST, Mesh, Plane, lattice_nodes

MOST_AUTOMATIC_NODES, MOST_NODES = 60_000, 500_000
# Ranges in mesh spacings: those that a search may try, those that need no new mesh, and the one
# for which a new mesh is made.
_SEARCHED, _RESOLVED, _WANTED = (2.0, 1_500.0), (7.0, 400.0), (10.0, 50.0)
# In widths of the data.
_LONGEST_RANGE, _RADIUS = 4.0, 8.0
# Spacings are powers of this, in widths of the data, so that similar fits share a mesh.
_STEP = 2**0.25


class MeshBuilder:
    """Makes the meshes of some points. A ``spacing`` or a ``fixed_range`` is the user's."""

    def __init__(
        self, points: Array, spherical: bool, spacing: float | None, fixed_range: float | None
    ) -> None:
        if not spherical and points.shape[1] > 2:
            raise ValueError(
                f"A field needs two coordinates, or one, and coords has {points.shape[1]}. Make "
                "the others features, and name them in smooth= if their effect is curved."
            )
        self._plane, self._spacing, self._range = (
            Plane.around(points, spherical),
            spacing,
            fixed_range,
        )
        distinct = np.unique(self._plane.project(points) @ [1, 1j])
        self._points = np.column_stack([distinct.real, distinct.imag])
        if len(distinct) < 3:
            raise ValueError(
                f"The rows have only {'one location' if len(distinct) == 1 else 'two locations'}, "
                "so a field cannot be told from the intercept. Check coords, or leave the field "
                "out."
            )
        self.width = float(np.linalg.norm(np.ptp(points, axis=0)))
        reach = 2 * np.linalg.norm(self._points, axis=1).max()
        self._radius = max(_RADIUS * reach, 3 * (fixed_range or 0), 8 * (spacing or 0))
        sample = self._points[:: 1 + len(distinct) // 2_000]
        tree = spatial.cKDTree(self._points, balanced_tree=False, compact_nodes=False)
        gaps = tree.query(sample, 2)[0][:, 1] / self._plane.magnification(sample)
        # The usual distance between neighbouring locations. A field of a much shorter range is
        # noise to the data, so no mesh needs to resolve one.
        self.gap = float(np.median(gaps))
        self._finest = max(self.gap / 8, FINEST * self._radius)

    def _mesh(self, spacing: float, most: int) -> Mesh | None:
        nodes = lattice_nodes(self._plane, self._points, spacing, self._radius, most)
        return None if nodes is None else Mesh(self._plane, nodes, spacing)

    def _finest_within(self, wanted: float, most: int) -> Mesh:
        """Return the mesh whose spacing is nearest to ``wanted`` and has at most ``most`` nodes."""
        coarse = 8
        fine = max(round(np.log(self.width / max(wanted, self._finest)) / np.log(_STEP)), coarse)
        best = self._mesh(self.width / _STEP**fine, most)
        while best is None or coarse + 1 < fine:
            if best is not None and best.spacing == self.width / _STEP**fine:
                break
            middle = (coarse + fine) // 2
            found = self._mesh(self.width / _STEP**middle, most if middle > 8 else MOST_NODES)
            coarse, fine, best = (coarse, middle, best) if found is None else (middle, fine, found)
        return best

    def first(self) -> Mesh:
        """Return the mesh on which the search starts."""
        if self._spacing is not None:
            is_possible = self._spacing >= FINEST * self._radius
            if not is_possible or (mesh := self._mesh(self._spacing, MOST_NODES)) is None:
                least = self._finest_within(0.0, MOST_NODES).spacing
                raise ValueError(
                    f"resolution={self._spacing:g} is too fine for locations that span "
                    f"{self.width:.3g}: a mesh may have {MOST_NODES:,} nodes. It is a distance in "
                    f"the units of the coordinates. Give {1.01 * least:.3g} or more, or 'auto'."
                )
            return mesh
        mesh = self._finest_within(0.0, int(np.clip(len(self._points) // 4, 2_500, 15_000)))
        return mesh if self._range is None else self.adapted(mesh, self._range)

    def adapted(self, mesh: Mesh, found: float) -> Mesh:
        """Return a mesh that suits the range that was ``found``: this one, if it does."""
        if self._spacing is not None or _RESOLVED[0] <= found / mesh.spacing <= _RESOLVED[1]:
            return mesh
        # A range at its lower limit may in truth be much shorter.
        is_limited = self._range is None and found < 1.01 * _SEARCHED[0] * mesh.spacing
        wanted = found / _WANTED[int(found > _RESOLVED[1] * mesh.spacing)] / (1 + is_limited)
        most = int(np.clip(8 * len(self._points), 10_000, MOST_AUTOMATIC_NODES))
        other = self._finest_within(wanted, most)
        return mesh if other.spacing == mesh.spacing else other

    def is_finest(self, mesh: Mesh | None) -> bool:
        """Whether a finer mesh would resolve only what lies between neighbouring locations."""
        return mesh is not None and mesh.spacing < self.gap / 4

    def range_limits(self, mesh: Mesh) -> tuple[float, float]:
        """Return the shortest and the longest range to try on a mesh."""
        shortest, longest = mesh.spacing * np.array(_SEARCHED)
        if self._range is None:
            return shortest, max(min(longest, _LONGEST_RANGE * self.width), 2 * shortest)
        if not shortest <= self._range <= longest:
            cure = "a shorter one" if self._range > longest else "a longer one"
            raise ValueError(
                f"range={self._range:g} cannot be resolved: the locations span {self.width:.3g}, "
                f"and their mesh has a resolution of {mesh.spacing:.3g}. The range is in the units "
                f"of the coordinates, or in metres for degrees. Give {cure}, leave it to be "
                f"estimated, or set resolution={self._range / _WANTED[0]:.3g}."
            )
        return self._range, self._range
