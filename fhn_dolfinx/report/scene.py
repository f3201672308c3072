"""Drawing values on a mesh of any dimension."""

import numpy as np

from .camera import Camera
from .frames import Frames
from .panel import CURVE_COLOURS, Panel, colours_of
from .raster import Raster
from .sampling import Samples, Section, most_divisions
from .scales import Limits, padded

_FINE = 1 / 40  # inches between samples
_MOST_SAMPLES = 2e6
_LINE = 1 / 110  # inches
_LIGHT = np.array([0.30, -0.70, 0.65])
_CREASE = 0.85  # cos² of the angle to its neighbours beyond which a triangle is shaded alone
_BEHIND_CUT = 0.88
_HIDDEN = 0.1  # inches behind the surface


def scene_of(frames: Frames, dpi: int, *, cut: bool = False) -> "Scene":
    camera = Camera(frames, dpi)
    if frames.dimension > 1:
        return Surface(frames, camera, cut=cut and frames.dimension == 3)
    return Graph(frames, camera) if frames.ambient_dimension == 1 else Wires(frames, camera)


class Scene:
    is_coloured = True
    note = ""

    def __init__(self, frames: Frames, camera: Camera, cells: np.ndarray | None = None) -> None:
        self.camera = camera
        corners = frames.points[frames.cells[:: 1 + len(frames.cells) // 1000, frames.corners]]
        share = np.median(np.ptp(corners, axis=1).max(axis=1)) / np.ptp(frames.box, axis=0).max()
        wanted = np.ceil(share * max(camera.size) / camera.dpi / _FINE)
        count = len(frames.cells if cells is None else cells)
        affordable = (_MOST_SAMPLES / count) ** (1 / frames.dimension) - 1
        divisions = max(1, int(min(wanted, affordable, most_divisions(frames))))
        self.samples = Samples(frames, divisions, cells)
        self.points = self.samples.points()

    def values(self, series: Frames, name: str, frame: int) -> np.ndarray:
        """At `points`."""
        return self.samples.of(series, series.values(name, frame))

    def draw(self, panel: Panel, values: np.ndarray, limits: Limits, interval: float = 0) -> None:
        """With a line at each multiple of `interval`."""
        raise NotImplementedError

    def visible(self, points: np.ndarray) -> np.ndarray:
        """In the coordinates of the panel, or NaN."""
        return self.camera.project(points)[:, :2]


class Graph(Scene):
    is_coloured = False

    def draw(self, panel: Panel, values: np.ndarray, limits: Limits, interval: float = 0) -> None:
        panel.limits[1] = low, high = padded(limits)
        panel.axis(1)
        ends = np.column_stack([self.points[:, 0], values])[self.samples.simplices()]
        ends = ends[(ends[..., 1].max(axis=1) > low) & (ends[..., 1].min(axis=1) < high)]
        ends[..., 1] = ends[..., 1].clip(low, high)  # A speed may be infinite.
        panel.strokes(ends, CURVE_COLOURS[:1] * len(ends), 1.5)


class Wires(Scene):
    def draw(self, panel: Panel, values: np.ndarray, limits: Limits, interval: float = 0) -> None:
        segments = self.samples.simplices()
        ends = self.camera.project(self.points)[segments]
        order = np.argsort(-ends[..., 2].sum(axis=1))
        colours = colours_of(values[segments[order]].mean(axis=1), limits)
        panel.strokes(ends[order, :, :2], map(tuple, colours.tolist()), 2)


class Surface(Scene):
    """With `cut`, a plane takes away the half of a solid that faces the viewer."""

    def __init__(self, frames: Frames, camera: Camera, *, cut: bool) -> None:
        self._section: Section | None = None
        hidden = None
        if frames.dimension == 2:
            super().__init__(frames, camera)
            triangles = self.samples.simplices()
        else:
            # Just off the middle, where faces of cells may lie.
            plane = frames.box[:, 1] @ [0.5 - 1e-7, 0.5 + 1e-7]
            is_before = frames.points[:, 1] < plane
            counts = np.zeros(len(frames.cells))
            if cut:
                counts = is_before.take(frames.cells) @ np.ones(len(frames.reference), np.float32)
            is_gone = counts == len(frames.reference)
            is_cut = (counts > 0) & ~is_gone
            cells = np.flatnonzero(is_cut | (frames.is_outer.any(axis=0) & ~is_gone))
            super().__init__(frames, camera, cells)
            triangles = self.samples.skin()
            if cut:
                hidden = plane - self.points[:, 1]
                self._section = section = Section(self.samples.simplices(is_cut[cells]), hidden)
                self.points = np.array([section.extend(x) for x in self.points.T]).T
                triangles = np.concatenate([triangles, section.triangles])
                hidden = np.pad(hidden, (0, section.triangles.size))
                middle, size = frames.box[:, 1].mean(), np.ptp(frames.box[:, 1])
                self.note = f"cut at y = {middle * (abs(middle) > 1e-3 * size) + 0:.4g}"
        screen = camera.on_screen(self.points)
        self._raster = raster = Raster(screen, triangles, camera.size, hidden)
        self._brightness = None
        if camera.is_spatial:
            corners = _brightness(self.points, triangles)
            if self._section:  # the cut has its true colours, and stands out
                corners *= _BEHIND_CUT
                corners[:, len(triangles) - len(self._section.triangles) :] = 1
            corners = corners.take(raster.triangles, axis=1)
            self._brightness = (corners * raster.weights).sum(axis=0, dtype=np.float32)

    def values(self, series: Frames, name: str, frame: int) -> np.ndarray:
        values = super().values(series, name, frame)
        return self._section.extend(values) if self._section else values

    def draw(self, panel: Panel, values: np.ndarray, limits: Limits, interval: float = 0) -> None:
        raster = self._raster
        with np.errstate(all="ignore"):
            colours = colours_of(shown := raster.at_pixels(values), limits)
            if interval:
                offsets = np.abs(shown - interval * np.round(shown / interval))
                steepness = raster.steepness(values)
                cover = _LINE * self.camera.dpi / 2 + 0.5 - offsets / steepness
                on = np.flatnonzero(cover > 0)
                colours[on] += ((255 - colours[on]) * cover[on, None].clip(0, 1)).astype(np.uint8)
        if self._brightness is not None:
            for channel in colours.T[:3]:
                channel[:] = channel * self._brightness
        panel.paste(raster.image(colours))

    def visible(self, points: np.ndarray) -> np.ndarray:
        (width, height), screen = self.camera.size, np.nan_to_num(self.camera.on_screen(points))
        column, row = screen[:, :2].round().clip(0, [width - 1, height - 1]).astype(int).T
        front = self._raster.depths[row * width + column]
        is_hidden = screen[:, 2] > front + _HIDDEN * self.camera.dpi
        return np.where(is_hidden[:, None], np.nan, super().visible(points))


def _brightness(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """(corners, triangles). Normals are averaged as n nᵀ, since they have either sign."""
    is_used = np.zeros(len(points), bool)
    is_used[triangles] = True
    corners = (np.cumsum(is_used) - 1).take(triangles.T)
    places = points.T.compress(is_used, axis=1)
    places = (places - places.min(axis=1, keepdims=True)) / np.ptp(places, axis=1).max()
    a, b, c = (places.take(corner, axis=1) for corner in corners)
    u, v = b - a, c - a
    normals = np.array([u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2] for i in range(3)])
    areas = np.maximum(np.linalg.norm(normals, axis=0), 1e-100)
    normals /= areas
    x, y, z = (places * 2**20 + 0.37).astype(np.int64)
    vertices = np.unique(x + (y << 21) + (z << 42), return_inverse=True)[1].take(corners)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(vertices.ravel(), np.tile(areas * values, 3)).take(vertices)

    total, own = mean(np.ones(len(areas))), (_LIGHT @ normals) ** 2
    pairs = [(normals[i] * normals[j], 1 + (i != j)) for i in range(3) for j in range(i + 1)]
    agreement = sum(count * product * mean(product) for product, count in pairs) / total
    is_smooth = (agreement > _CREASE).all(axis=0)
    return 0.62 + 0.38 * np.sqrt(np.where(is_smooth, mean(own) / total, own).clip(0, 1))
