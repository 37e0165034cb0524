"""Latitude, longitude and height on WGS 84, and the Cartesian axes in which the estimators work.

Those axes point east, north and up from a point on the ellipsoid amid the anchors. They are rigid, so distances in them
are exact at any range.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sim.utilities.arrays import Array

# WGS 84: the equatorial and the polar radius (m).
_EQUATORIAL, _POLAR = 6_378_137.0, 6_356_752.314245


def dip(x: Any, y: Any, height: Any, latitude: float) -> Any:
    """z less the height, for numbers or arrays, where the axes touch the Earth at this latitude (radians).

    It solves for the point on an ellipsoid with both radii longer by the height, which is right to 2 parts in a million
    of the height. The tracker's loops need it in this closed form.
    """
    cos, sin = np.cos(latitude), np.sin(latitude)
    normal = _EQUATORIAL**2 / np.sqrt((_EQUATORIAL * cos) ** 2 + (_POLAR * sin) ** 2)
    # The point at z = height: its distance outwards from the Earth's axis, and northwards from the equator's plane.
    outward = (normal + height) * cos - y * sin
    northward = (normal * (_POLAR / _EQUATORIAL) ** 2 + height) * sin + y * cos
    wide, tall = (_EQUATORIAL + height) ** 2, (_POLAR + height) ** 2
    square, half = cos**2 / wide + sin**2 / tall, outward * cos / wide + northward * sin / tall
    excess = (outward**2 + x**2) / wide + northward**2 / tall - 1
    return -excess / (half + np.sqrt(np.maximum(half**2 - square * excess, 0.0)))


class Earth:
    """Points are rows of latitude and longitude in degrees and height in metres, or else of x, y and z."""

    def __init__(self, anchors: Iterable[Sequence[float]]) -> None:
        import pymap3d

        self._geodesy = pymap3d
        middle = np.mean(pymap3d.geodetic2ecef(*np.array(list(anchors), dtype=float).T), axis=1)
        latitude, longitude, _ = pymap3d.ecef2geodetic(*middle)
        self._origin, self.latitude = (float(latitude), float(longitude), 0.0), float(np.radians(latitude))

    def cartesian(self, points: Any) -> Array:
        return np.stack(self._geodesy.geodetic2enu(*np.asarray(points, dtype=float).T, *self._origin), axis=-1)

    def geodetic(self, points: Any) -> Array:
        return np.stack(self._geodesy.enu2geodetic(*np.asarray(points, dtype=float).T, *self._origin), axis=-1)

    def lowered(self, points: Array) -> Array:
        """From x, y and height to x, y and z."""
        lowered = np.array(points, dtype=float)
        lowered[..., 2] += dip(lowered[..., 0], lowered[..., 1], lowered[..., 2], self.latitude)
        return lowered

    def raised(self, points: Array) -> Array:
        """The inverse of `lowered`."""
        raised = np.array(points, dtype=float)
        raised[..., 2] = self.geodetic(points)[..., 2]
        raised[..., 2] -= self.lowered(raised)[..., 2] - np.asarray(points)[..., 2]
        return raised

    def local_axes(self, points: Array) -> Array:
        """For each Cartesian point, the matrix that turns a vector into east, north and up there."""
        there = self.geodetic(points)
        in_earth = np.array(self._geodesy.enu2uvw(*np.eye(3), *self._origin[:2])).T
        columns = [np.stack(self._geodesy.uvw2enu(*axis, there[..., 0], there[..., 1]), axis=-1) for axis in in_earth]
        return np.stack(columns, axis=-1)
