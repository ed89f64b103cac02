"""The surface of a 3D part as pixels, seen from afar.

matplotlib's own 3D axes sort whole triangles by depth, and so draw a fin through the one before it.
"""

from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.output.sections import Section

_PIXELS = 900  # along the longer side
_CREASE = np.cos(np.radians(35))  # between the normals of two pixels
_LIGHT = np.array([-0.35, 0.55, 0.76])  # to the right, up, and towards the eye
_SHADOW = 0.25  # of the brightness; more would falsify the colours
_TRIANGLES_AT_A_TIME = 20_000


def _ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """The whole numbers from each start to its stop, and the number of the range that each is from."""
    first = np.ceil(starts - 1e-9).astype(np.int64)
    counts = np.maximum(np.floor(stops + 1e-9).astype(np.int64) - first + 1, 0)
    owners = np.repeat(np.arange(len(first)), counts)
    return first[owners] + np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners], owners


def _covered(corners: Array) -> tuple[Array, Array, Array]:
    """The column, the row and the triangle of each pixel in the triangles (n, 3, 2)."""
    rows, triangles = _ranges(corners[..., 1].min(axis=1), corners[..., 1].max(axis=1))
    start, step = corners[triangles], (np.roll(corners, -1, axis=1) - corners)[triangles]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (rows[:, None] - start[..., 1]) / step[..., 1]
        crossings = start[..., 0] + share * step[..., 0]
    met = np.abs(share - 0.5) <= 0.5 + 1e-6
    left, right = np.where(met, crossings, _PIXELS).min(axis=1), np.where(met, crossings, 0).max(axis=1)
    columns, lines = _ranges(left.clip(0), right.clip(max=_PIXELS))
    return columns, rows[lines], triangles[lines]


class SurfaceView:
    """`azimuth` turns the eye from the x axis towards y, and `elevation` lifts it towards z, in degrees."""

    label = "surface"

    def __init__(self, points: Array, section: Section, azimuth: float, elevation: float) -> None:
        turn, lift = np.radians([azimuth, elevation])
        eye = np.array([np.cos(lift) * np.cos(turn), np.cos(lift) * np.sin(turn), np.sin(lift)])
        right = np.array([-np.sin(turn), np.cos(turn), 0])
        self.frame = np.array([right, np.cross(eye, right), eye])
        self._section, self._origin = section, points.min(axis=0)
        turned = section.values(points - self._origin) @ self.frame.T
        self._corner, self._scale = turned.min(axis=0), _PIXELS / np.ptp(turned[:, :2], axis=0).max()
        self._vertices = (turned - self._corner) * self._scale
        self.shape = tuple(np.ceil(self._vertices[:, 1::-1].max(axis=0)).astype(int) + 2)
        self._find_nearest()

    def _find_nearest(self) -> None:
        corners = self._vertices[self._section.triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= np.sign(normals[:, 2:]) / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
        facing = np.flatnonzero(normals[:, 2] > 1e-6)
        self._depth, nearest = np.full(self.shape, -np.inf), np.full(self.shape, -1)
        for start in range(0, len(facing), _TRIANGLES_AT_A_TIME):
            part = facing[start : start + _TRIANGLES_AT_A_TIME]
            columns, rows, own = _covered(corners[part, :, :2])
            slopes = normals[part] / normals[part, 2:]
            levels = (slopes * corners[part, 0]).sum(axis=1)
            depth = levels[own] - slopes[own, 0] * columns - slopes[own, 1] * rows
            pixels = rows * self.shape[1] + columns
            np.maximum.at(self._depth.ravel(), pixels, depth)
            seen = depth == self._depth.ravel()[pixels]
            nearest.ravel()[pixels[seen]] = part[own[seen]]
        self.covered = nearest >= 0
        self._triangles, self._normals = nearest[self.covered], normals[nearest] * self.covered[..., None]

    @cached_property
    def _shares(self) -> Array:
        """(covered pixels, 3) Barycentric coordinates."""
        rays = (
            self._vertices[self._section.triangles[self._triangles], :2]
            - np.argwhere(self.covered)[:, None, ::-1]
        )
        after, before = np.roll(rays, -1, axis=1), np.roll(rays, 1, axis=1)
        areas = np.abs(after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0])
        return areas / areas.sum(axis=1, keepdims=True)

    def values(self, field: Array) -> Array:
        """At the vertices of the whole surface, hidden or not."""
        return self._section.values(field)

    def pixels(self, field: Array) -> Array:
        """At the covered pixels."""
        return (self.values(field)[self._section.triangles[self._triangles]] * self._shares).sum(axis=1)

    @cached_property
    def brightness(self) -> Array:
        """At the covered pixels: a light shading, and dark lines along edges and outlines."""
        normals, depth = self._normals, np.where(self.covered, self._depth, -1e9)
        lines = np.zeros(self.shape, dtype=bool)
        for axis in (0, 1):
            other = np.roll(normals, 1, axis=axis)
            slope = 1 / np.maximum(np.minimum(normals[..., 2], other[..., 2]), 0.02)
            edge = (normals * other).sum(axis=2) < _CREASE
            edge |= np.abs(depth - np.roll(depth, 1, axis=axis)) > 2 * slope
            lines |= edge | np.roll(edge, -1, axis=axis)
        shade = 1 - _SHADOW * (1 - np.clip(normals @ _LIGHT, 0, 1))
        return np.where(lines, 0.45 * shade, shade)[self.covered]

    def place_of(self, point: Array) -> tuple[Array, bool]:
        """A point's column and row, and whether the part leaves it in sight."""
        place = (self.frame @ (point - self._origin) - self._corner) * self._scale
        column, row = np.clip(np.round(place[:2]).astype(int), 1, np.array(self.shape[::-1]) - 1)
        around = self._depth[row - 1 : row + 2, column - 1 : column + 2]
        return place[:2], bool(around.min() <= place[2] + 0.01 * _PIXELS)
